"""The fields of each observation, in their order. Layouts, the kernels' offsets and the manual all come from here."""

from d2d_gym.slots.features import Feature, Field

_LEVEL = "as an SNR at the circuit power, in dB / 40"

# The four gain blocks are one matrix in the kernels, and four fields in a Dict.
LINKS = Field("links", "links", f"the reported gains, {_LEVEL}")
MEANS = Field("means", "links", f"the gains without fading, {_LEVEL}")

_OWN_GAIN = Field("own_gain", "K", f"the reported gain of the pair's own link, {_LEVEL}")
_CHARGE = Field("charge", "1", "the pair's charge over the episode's slots, and 10 if it is unlimited")
_PACE = Field("pace", "1", "charge / (charge + slots left), and 1 if the charge is unlimited")
_SLOTS_LEFT = Field("slots_left", "1", "the share of the episode that is left")

CHANNELS = (
    Field("bid", "C", "the next pair's bid for each choice, over `reward_scale`"),
    Field("shortfall", "C", "10 × how far that bid is below the pair's best"),
    Field("load", "C", "the number of pairs that have the choice, / 4"),
    Field("demand", "C", "the share of the later pairs that bid highest for the choice"),
)
CHANNELS_IN_SLOTS = (
    Field("power", "C", "the power that the next pair would send with, over the circuit power"),
    _OWN_GAIN,
    Field("last_channel", "K", "1 where the pair last sent"),
    Field("mean_own_gain", "1", f"the gain of its own link without fading, {_LEVEL}"),
    _PACE,
    Field("mean_pace", "1", "the mean of `pace` over all pairs"),
    Field("pairs_left", "1", "the share of the pairs that are still to be placed in this slot"),
    _SLOTS_LEFT,
)
CSI = (
    LINKS,
    Field("assignment", "C × D", "1 where a pair has a choice"),
    Field("next_pair", "D", '1 for the pair that a `"sequential"` step places'),
)
BIDS = (
    Field("bids", "C × D", "each waiting pair's bid for each choice, over `reward_scale`, and 0 for a placed pair"),
    Field("bid_pair_utility", "C × D", "the pair's own term with that choice, less its silent term, in the same unit"),
    Field("bid_cellular_utility", "C × D", "the cellular UE's term with that choice, in the same unit"),
    Field("bid_pair_power", "C × D", "the pair's power with that choice, over the circuit power"),
)
PRESENT_UES = (
    Field("utility", "K + D", "each UE's present term, less a pair's silent term, over `reward_scale`"),
    Field("power", "K + D", "each UE's present power, over the circuit power"),
)
CSI_IN_SLOTS = (
    MEANS,
    Field("last_channel", "K × D", "1 where each pair last sent"),
    _CHARGE._replace(shape="D"),
    _PACE._replace(shape="D"),
    _SLOTS_LEFT,
)
LOCAL = (
    _OWN_GAIN,
    Field(
        "interference", "K", "the noise and interference at its receiver in the last slot, over the noise, in dB / 40"
    ),
    Field("enb_gain", "K", f"the reported gain from its transmitter to the eNB, {_LEVEL}"),
    Field("last_choice", "C", "1 for the choice that it last made"),
    Field("last_rate", "1", "the rate that it had with that choice, in bit/s/Hz / 10"),
    _CHARGE,
    _PACE,
    _SLOTS_LEFT,
)
HISTORY = (
    Field("mean_own_gain", "K", "the running mean of `own_gain`"),
    Field("mean_interference", "K", "the running mean of `interference`"),
    Field("mean_enb_gain", "K", "the running mean of `enb_gain`"),
    Field("mean_rate", "1", "the running mean of `last_rate`"),
)
SIGNALS = (
    Field("echo", "K", "the sum of the other receivers' echoes, in dB / 40"),
    Field("price", "K", "the same sum with each echo weighted by its receiver's loss, in dB / 40"),
    Field("worth", "C", "the pair's term with each choice as bids count it, over `reward_scale`"),
    Field("power", "C", "its power with each choice, over the circuit power"),
    Field("probes_left", "1", "n / (n + 1), for n more probes in this slot"),
    Field("chance", "1", "a uniform number in [0, 1), new for each pair and step"),
    Field(
        "neighbour_index", "N", "the other pairs with the highest mean gain from it plus to it, strongest first, / D"
    ),
    Field("neighbour_gain_from", "N", f"the reported gain from each neighbour, on the neighbour's channel, {_LEVEL}"),
    Field("neighbour_gain_to", "N", "the reported gain to each neighbour, on that channel and in that unit"),
    Field("neighbour_channel", "N × K", "1 where each neighbour last sent, and all 0 if it was silent"),
    Field("neighbour_power", "N", "each neighbour's last power, over the circuit power"),
    Field("neighbour_rate", "N", "each neighbour's `last_rate`"),
    Field("neighbour_interference", "N", "each neighbour's `interference` on its own channel"),
)

# For each observation: its fields on any id, those that slots add, and those that follow the features' fields.
_OBSERVATIONS: dict[str, tuple[tuple[Field, ...], tuple[Field, ...], tuple[Field, ...]]] = {
    "channels": (CHANNELS, CHANNELS_IN_SLOTS, ()),
    "full": (CSI + BIDS + PRESENT_UES, CSI_IN_SLOTS, ()),
    "csi": (CSI, CSI_IN_SLOTS, ()),
    "local": (LOCAL, (), ()),
    "local_history": (LOCAL, (), HISTORY),
    "local_signals": (LOCAL, (), HISTORY + SIGNALS),
}


def fields_of(observation: str, features: tuple[Feature, ...] | None) -> list[Field]:
    """Return an observation's fields under these features of slots, or with None on a one-shot id."""
    first, in_slots, last = _OBSERVATIONS[observation]
    fields = list(first) if features is None else [*first, *in_slots]
    for feature in features or ():
        fields += [field._replace(shape="D") if LINKS in first else field for field in feature.pair_fields]
        fields += feature.fields.get(observation, ())
    return [*fields, *last]
