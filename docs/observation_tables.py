"""Write the tables of `observations.md` from the tables of fields and of features that the envs are built on."""

import re
from pathlib import Path

from d2d_gym.envs import fields
from d2d_gym.slots.features import FEATURES
from d2d_gym.support.disk import write_text

PAGE = Path(__file__).with_name("observations.md")
GROUPS = {
    "channels": fields.CHANNELS,
    "channels in slots": fields.CHANNELS_IN_SLOTS,
    "csi": fields.CSI,
    "full": fields.BIDS + fields.PRESENT_UES,
    "csi in slots": fields.CSI_IN_SLOTS,
    "local": fields.LOCAL,
    "local_history": fields.HISTORY,
    "local_signals": fields.SIGNALS,
}
BLOCKS = {fields.LINKS: "the four blocks of gains", fields.MEANS: "`mean_` and the name of each block of gains"}


def row(field):
    """Return a field's cells."""
    if field in BLOCKS:
        return [BLOCKS[field], "as in a `Cell`", field.meaning]
    return [f"`{field.name}`", field.shape, field.meaning]


def table(header, rows):
    """Return a table in Markdown."""
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *rows))


def feature_rows():
    """Yield a row for each field that a feature of slots adds."""
    for feature in FEATURES:
        switch = f"`{feature.switches[0]}`"
        yield from ([switch, "all", *row(field)] for field in feature.pair_fields)
        for observation, added in feature.fields.items():
            yield from ([switch, f'`"{observation}"`', *row(field)] for field in added)


def with_tables(page):
    """Return the page's text with each table between its two comments made anew."""
    tables = {name: table(["field", "shape", "content"], map(row, group)) for name, group in GROUPS.items()}
    tables["features"] = table(["setting", "observation", "field", "shape", "content"], feature_rows())
    return re.sub(
        r"<!-- (.*?) -->\n(?s:.*?)<!-- end -->", lambda x: f"<!-- {x[1]} -->\n{tables[x[1]]}<!-- end -->", page
    )


if __name__ == "__main__":
    write_text(PAGE, with_tables(PAGE.read_text("utf-8")))
