"""A slow, plain version of what pairs signal and of their queues, written from the formulas in the manual."""

import math

import numpy as np

from d2d_gym.objectives import UE
from tests import plain_model


def level(ratio):
    """A ratio of powers in a row's scale."""
    return np.clip(10 * np.log10(np.add(ratio, 1e-300)) / 40, -10, 10)


def gains_on(cell, channel):
    """[transmitter, receiver], for the channel's cellular UE and eNB and then all pairs."""
    return plain_model.gain_matrix(cell, channel, range(cell.config.num_pairs))


class Slot:
    """What the bids of a slot count, given the view with which it opens."""

    def __init__(self, view):
        self.view, self.config, dynamics = view, view.cell.config, view.dynamics
        bits = self.config.bandwidth_hz * dynamics.slot_s
        self.to_send, self.weight = np.minimum(view.payload, view.backlog_bits / bits), 1.0
        if dynamics.payload_bits:
            self.weight = dynamics.delivery_reward * bits / dynamics.payload_bits
        if dynamics.arrival_rate is not None:
            self.weight = dynamics.delay_cost * bits / dynamics.packet_bits
        self.can_send = (view.charge > 0) & (self.to_send > 0)

    def _function(self, ue):
        config = self.config
        if callable(config.objective):
            return config.objective(ue)
        exponent = {"utility": config.peukert_exponent, "sum_rate": 0, "energy_efficiency": 1}[config.objective]
        in_outage = ue.cellular and ue.rate < config.min_cellular_rate
        worth = ue.rate / (1 + ue.power_w / config.circuit_power_w) ** exponent
        return plain_model.unit(config) * (worth - config.outage_penalty * in_outage)

    def term(self, pair, channel, power, sinr, sharers, cellular_sinr):
        """The term of a pair, over its silent one, or with no pair that of the channel's cellular UE."""
        config, view = self.config, self.view
        rate = math.log2(1 + sinr / 10 ** (config.snr_gap_db / 10))
        ue = UE(rate, sinr, power, plain_model.lifetime_h(config, power), True, channel, sharers, sinr)
        if pair is None:
            return self._function(ue)
        drain = (1 + power / config.circuit_power_w) ** config.peukert_exponent
        switched = view.last_channel[pair] not in (-1, channel)
        rate *= min(1, view.charge[pair] / drain) * (1 - view.dynamics.switch_cost * switched)
        ue = ue._replace(rate=min(rate, self.to_send[pair]), cellular=False, index=pair, cellular_sinr=cellular_sinr)
        if view.dynamics.objective_over == "episode":
            so_far, slots = view.episode_rate[pair] * view.slot, view.slot + view.slots_left
            after, before = (self._function(ue._replace(rate=x / slots)) for x in (so_far + ue.rate, so_far))
            return after - before
        silent = UE(0.0, 0.0, 0.0, plain_model.lifetime_h(config, 0), False, pair, 0, math.inf)
        return self.weight * (self._function(ue) - self._function(silent))

    def measure(self, cell, choices):
        """Play choices on the true gains. Return each pair's channel or -1, power and rate, and [channel, pair] the
        noise and interference, the echo and the price in units of the objective."""
        config, channels, pairs = self.config, self.config.num_channels, self.config.num_pairs
        power, rate = plain_model.powers_and_rates(cell, np.where(self.can_send, choices, -1))
        home = np.where(power[channels:] > 0, np.mod(choices, channels), -1)
        heard, echo, price = np.zeros((3, channels, pairs))
        for k in range(channels):
            gains, sent = gains_on(cell, k), np.r_[power[k], power[channels:] * (home == k)]
            noise = plain_model.noise_w(config)
            at = [noise + sum(sent[i] * gains[i, j] for i in range(1 + pairs) if i != j) for j in range(1 + pairs)]
            heard[k], sinr = at[1:], sent * gains.diagonal() / at
            others = int((home == k).sum()), sinr[0] if config.cellular_ues else math.inf
            for j in np.flatnonzero(sent):
                now, worse = (self.term(j - 1 if j else None, k, sent[j], x, *others) for x in (sinr[j], sinr[j] / 2))
                for i in set(range(pairs)) - {j - 1}:
                    echo[k, i] += config.circuit_power_w * gains[1 + i, j] / at[j]
                    price[k, i] += config.circuit_power_w * gains[1 + i, j] / at[j] * max(now - worse, 0)
        return home, power[channels:], rate[channels:], heard, echo, price

    def worths(self, heard):
        """Return [pair, choice] each choice's term and power, on the reported own gains."""
        config, gap = self.config, 10 ** (self.config.snr_gap_db / 10)
        worth, power = np.zeros((2, config.num_pairs, config.num_choices))
        for pair in np.flatnonzero(self.can_send):
            for choice in range(config.num_choices):
                cap, k = [np.inf, *config.power_caps_w][choice // config.num_channels], choice % config.num_channels
                quality = gains_on(self.view.cell, k)[1 + pair, 1 + pair] / heard[k, pair]
                sent = min(config.fixed_power_w or plain_model.best_response(config, quality / gap), cap)
                if sent:
                    worth[pair, choice], power[pair, choice] = (
                        self.term(pair, k, sent, sent * quality, 1, math.inf),
                        sent,
                    )
        return worth, power


def signal_fields(view, measured, reward_scale):
    """Return the fields that follow from a measurement and the present view, each as [pair, entry]."""
    config, (home, power, rate, heard, echo, price) = view.cell.config, measured
    pairs, snr = config.num_pairs, config.circuit_power_w / plain_model.noise_w(config)
    worth, powers = Slot(view).worths(heard)
    means = sum(gains_on(view.means, k)[1:, 1:] for k in range(config.num_channels))
    ranked = [sorted(set(range(pairs)) - {i}, key=lambda j: -means[i, j] - means[j, i]) for i in range(pairs)]
    near, there = np.array(ranked, int)[:, : view.dynamics.neighbours], np.maximum(home, 0)
    reported = np.array([gains_on(view.cell, k)[1:, 1:] for k in range(config.num_channels)])
    me, interference = np.arange(pairs)[:, None], level(heard / plain_model.noise_w(config))
    return {
        "interference": interference.T,
        "last_rate": rate[:, None] / 10,
        "echo": level(echo).T,
        "price": level(price / reward_scale).T,
        "worth": np.clip(worth / reward_scale, -10, 10),
        "power": powers / config.circuit_power_w,
        "neighbour_index": near / pairs,
        "neighbour_gain_from": level(snr * reported[there[near], near, me]),
        "neighbour_gain_to": level(snr * reported[there[near], me, near]),
        "neighbour_channel": (home[near][..., None] == np.arange(config.num_channels)).reshape(pairs, -1),
        "neighbour_power": power[near] / config.circuit_power_w,
        "neighbour_rate": rate[near] / 10,
        "neighbour_interference": interference[there[near], near],
    }


def play_packets(trace, dynamics, plan):
    """Play a choice for each slot and pair, with a list of packets at each pair.

    Return, for each slot, the bits and the longest wait with which each pair starts it and each UE's term; and every
    packet's delay in slots, and how many were delivered.
    """
    config, channels, pairs = trace.config, trace.config.num_channels, trace.config.num_pairs
    queues = [[] for _ in range(pairs)]  # of [the slot of its arrival, the bits left]
    charge, last_channel = np.full(pairs, np.inf) if trace.charge is None else trace.charge, [-1] * pairs
    slots, delays = [], []
    for slot, (cell, choices, arrivals) in enumerate(zip(trace.cells, plan, trace.arrivals, strict=True)):
        for queue, count in zip(queues, arrivals, strict=True):
            queue += [[slot, dynamics.packet_bits] for _ in range(count)]
        bits = [sum(left for _, left in queue) for queue in queues]
        waits = [slot - queue[0][0] if queue else 0 for queue in queues]
        sending = np.where(np.greater(bits, 0), choices, -1)
        terms, charge, last_channel = plain_model.slot_terms(cell, sending, charge, last_channel, dynamics.switch_cost)
        for queue, room in zip(queues, terms[channels:] * config.bandwidth_hz * dynamics.slot_s, strict=True):
            while queue and room >= queue[0][1]:
                arrived, left = queue.pop(0)
                room -= left
                delays.append(slot - arrived + 1)
            if queue:
                queue[0][1] -= room
        terms[channels:] = [-dynamics.delay_cost * len(queue) for queue in queues]
        slots.append((bits, waits, terms))
    return slots, delays + [len(trace) - arrived for queue in queues for arrived, _ in queue], len(delays)
