"""A whole slot of the NR cell in plain NumPy and Python: fade, sound, precode, send, queue, weigh, reward."""

import math
from collections import Counter

import numpy as np

from beamgym.mac.weighting import HOPED_GAIN, HOPELESS_WEIGHT, LEAST_LINK_RATE
from tests.oracles.nr_link import Link, Queue, bits_of
from tests.oracles.nr_radio import PlainRadio
from tests.oracles.receiver import layer_sinr, left_by_irc


def best(scores, most, flexible):
    ranked = sorted(range(len(scores)), key=lambda index: -scores[index])[:most]
    return sorted(index for index in ranked if scores[index] > 0 or not flexible)


class PlainCell:
    """One episode. Amounts are in bits, and ``step`` gives them in the env's unit."""

    def __init__(self, config, drop, power, draws):
        self.config, self.power, self.draws, self.slot = config, power, draws, 0
        self.radio = PlainRadio(config, drop, draws)
        self.symbols = config.bandwidth_mhz * 1e6 * config.slot_ms / 1000
        limited = config.traffic in ("ftp3", "xr") or config.weighting not in ("queues", "pf")
        limit = config.queue_limit if limited else math.inf
        self.deadline = round(config.delay_budget_ms * 1e6) // round(config.slot_ms * 1e6)
        full, users = config.traffic == "full", range(config.users)
        self.queues = [Queue(full, limit, self.deadline if config.traffic == "xr" else None) for _ in users]
        self.links = [Link(config.ack_delay, config.frame) for _ in users]
        alone = np.log2(1 + power / config.streams * self.radio.mean_gain[:: config.rows_per_user])
        self.smoothed = 0.25 * config.streams / config.users * alone
        self.floor, self.smoothed_acked = 1e-6 * self.smoothed, self.smoothed.copy()
        self.delivered, self.acked, self.lost = np.zeros((3, config.users))
        self.last_rate, self.heard_in = np.full(config.receivers, np.nan), np.zeros(config.receivers)
        self.layers, self.granted = [], np.full(config.users, config.streams / config.users)
        self.carried, self.ranks = self.smoothed.copy(), []

    def decode(self, action):
        """The rows of each sub-band, the beams, the users' scores and the share of the slot that is downlink."""
        config = self.config
        flexible = config.action != "scores"
        beams = best(action[-config.num_antennas :], config.beams, flexible)
        scores = action[: -config.num_antennas].reshape(config.subbands, -1)
        users = [best(row, config.streams, flexible) for row in scores]
        downlink = {"D": 1, "S": 10 / 14, "U": 0}[config.frame[self.slot % len(config.frame)]]
        return (users, beams, scores, downlink) if downlink else ([[] for _ in users], [], scores, 0)

    def step(self, action):
        config, width = self.config, self.config.rows_per_user
        users, beams, scores, downlink = self.decode(action)
        if downlink:
            self.layers += map(len, users)
            self.ranks += (rank for row in users for rank in Counter(n // width for n in row).values())
        sinrs = self._sinrs(users, beams, scores)
        symbols = self.symbols / config.subbands * (1 - config.pilot_cost * len(beams))
        symbols *= downlink * (1 - config.overhead)
        rates, (served, lost, arrived, acked) = np.zeros(config.receivers), np.zeros((4, config.users))
        send, score = self._send_block if config.link == "nr" else self._send_shannon, self._score()
        for user, sizes in enumerate(self._arrivals()):
            own = [each for each in sinrs if each[0] // width == user]
            queue, link = self.queues[user], self.links[user]
            queue.active_slots += queue.unsent > 0 or any(block.pending for block in link.blocks)
            served[user], lost[user], acked[user], share, carried = send(user, own, symbols, rates)
            lost[user] += queue.move_on(self.slot + 1, sizes, link.blocks)
            arrived[user] = sum(sizes)
            self.granted[user] += (1 - config.pf_beta) * (share - self.granted[user])
            self.carried[user] += (1 - config.pf_beta) * (carried / self.symbols - self.carried[user])
        self.delivered, self.acked, self.lost = self.delivered + served, self.acked + acked, self.lost + lost
        self.slot += 1
        if config.fading == "block" and self.slot % config.coherence_steps == 0:
            self.last_rate[:] = np.nan
        before, beta = self.smoothed, config.pf_beta
        self.smoothed = np.maximum(beta * before + (1 - beta) * served / self.symbols, self.floor)
        self.smoothed_acked = np.maximum(
            beta * self.smoothed_acked + (1 - beta) * acked / self.symbols, self.floor
        )
        reward = self._score() - score
        if config.traffic == "full":
            reward = np.mean(np.log(before) + np.log(self.smoothed / before) / (1 - beta))
        elif config.traffic == "bernoulli":
            waiting = [queue.unsent for queue in self.queues] + self.in_flight() + self.lost
            reward = -waiting.mean() / (config.intensity * self._packet())
        amounts = {"rates": rates, "served": served, "lost": lost, "arrived": arrived}
        return reward, users, beams, {name: bits / self.symbols for name, bits in amounts.items()}

    def in_flight(self):
        return np.array([sum(b.payload for b in link.blocks if b.pending) for link in self.links])

    def backlog(self):
        failed = [sum(block.payload for block in link.waiting(self.slot)) for link in self.links]
        return np.add([queue.unsent for queue in self.queues], failed)

    def heads(self):
        """The age and the backlog (2, users) of each user's oldest packet that has one."""
        found = []
        for queue, link in zip(self.queues, self.links, strict=True):
            each = (
                (self.slot + 1 - p.born, p.unsent + bits_of(p, link.waiting(self.slot))) for p in queue.held
            )
            found.append(next(((age, left / self.symbols) for age, left in each if left > 1e-6), (0, 0)))
        return np.transpose(found)

    def weights(self):
        config, busy = self.config, self.backlog() > 0
        unheard = np.array([link.unheard(self.slot) for link in self.links]) / self.symbols
        smoothed = self.smoothed_acked + (1 - config.pf_beta) * unheard
        (ages, left), link_rate = self.heads(), self.carried / self.granted
        if config.weighting == "shortest-first":
            backlog = np.where(busy, self.backlog() / self.symbols, 1.0)
            sent = self.acked + [sum(block.payload for block in link.blocks) for link in self.links]
            return (
                busy / (sent / self.symbols + backlog) / backlog**0.25 / (link_rate + LEAST_LINK_RATE) ** 0.5
            )
        if config.weighting == "deadline":
            slots, downlink = (
                np.maximum(self.deadline - ages + 1, 0),
                np.mean([s != "U" for s in config.frame]),
            )
            priority = np.where(
                left <= HOPED_GAIN * config.rows_per_user * link_rate * slots * downlink, 1.0, HOPELESS_WEIGHT
            )
            return busy * priority / (slots + 1) / (link_rate + LEAST_LINK_RATE)
        urgency = -math.log(0.01) / config.delay_budget_ms * ages * config.slot_ms
        mean = urgency[busy].mean() if busy.any() else 0.0
        return {
            "queues": self.backlog() / self.symbols,
            "pf": busy / smoothed,
            "m-lwdf": busy * urgency / smoothed,
            "exp-pf": busy * np.exp((urgency - mean) / (1 + math.sqrt(mean))) / smoothed,
        }[config.weighting]

    def active_throughputs(self):
        """In Mbit/s, of the users who have got data, or have waited 10 ms for it."""
        waited_ms = np.array([queue.active_slots * self.config.slot_ms for queue in self.queues])
        counted = (self.delivered > 0) | (waited_ms >= 10)
        return np.maximum(self.delivered, 100)[counted] / (1e3 * waited_ms[counted])

    def throughputs(self):
        """In Mbit/s, of the users who have had a file."""
        means = (queue.throughput(self.slot, 10 / self.config.slot_ms) for queue in self.queues)
        return np.array([mean / (self.config.slot_ms * 1e3) for mean in means if mean is not None])

    def on_time(self):
        """For each user, whether each of its frames that have ended was."""
        return [[p.whole for p in queue.history if p.ended is not None] for queue in self.queues]

    def _score(self):
        if self.config.traffic == "ftp3":
            return np.log(self.active_throughputs()).sum()
        frames = [own for own in self.on_time() if own]
        return (
            -sum(np.mean(own) <= 0.99 for own in frames) - (1 - np.concatenate(frames).mean())
            if frames
            else 0
        )

    def known(self, band, chosen, beams):
        """What the base station has of a schedule: its matrix H, and each row's correlation and errors."""
        estimate, (correlation, error) = self.radio.estimate(self.slot), self.radio.errors(self.slot)
        return estimate[band][np.ix_(chosen, beams)].conj(), correlation[chosen], error[np.ix_(chosen, beams)]

    def precoder(self, band, chosen, beams, scores, leakage=0.0):
        config, count, (known, _, errors) = self.config, len(chosen), self.known(band, chosen, beams)
        precoder = known.conj().T
        if config.precoder != "mrt":
            alpha = count / self.power + (config.precoder != "rzf") * errors.mean(axis=1).sum()
            precoder = np.linalg.inv(precoder @ known + leakage + alpha * np.eye(len(beams))) @ precoder
        if config.action == "powers" or config.power == "per_user":
            shares = scores[band, chosen] if config.action == "powers" else np.ones(count)
            precoder = precoder / np.linalg.norm(precoder, axis=0) * np.sqrt(shares)
        return precoder * math.sqrt(self.power) / np.linalg.norm(precoder)

    def noises(self, band):
        """The true covariances (U, A, A), those that the base station assumes, and the noise (N,) of its estimates."""
        return self.radio.noise, self.radio.noise, np.ones(self.config.receivers)

    def _sinrs(self, users, beams, scores):
        """(receiver, true SINR, predicted SINR) for each layer of each sub-band."""
        config, found, channel = self.config, [], self.radio.channel(self.slot)
        for band, chosen in enumerate(users):
            if not (chosen and beams):
                found += [(n, 0.0, 0.0) for n in chosen]
                continue
            (known, correlation, errors), noises = self.known(band, chosen, beams), self.noises(band)
            precoder = self.precoder(band, chosen, beams, scores)
            expected = correlation[:, None] * abs(known @ precoder) ** 2 + errors @ abs(precoder) ** 2
            expected /= noises[2][chosen, None]
            spare_antennas = config.user_antennas - 1 if config.receiver == "irc" else 0
            leak = left_by_irc(expected.sum(axis=1) - np.diag(expected), len(chosen) - 1, spare_antennas)
            received = channel[band][:, beams].conj() @ precoder
            sinrs, assumed = (
                [self._received(n, place, received, noise) for place, n in enumerate(chosen)]
                for noise in noises[:2]
            )
            predicted = assumed if config.stages.sounding.exact else np.diag(expected) / (1 + leak)
            found += zip(chosen, sinrs, predicted, strict=True)
        return found

    def _received(self, row, place, received, noise):
        """The SINR of a ``row`` that has this ``place`` among the columns of H W (U · A, L)."""
        config, user = self.config, self.radio.owner[row]
        if not config.combines:
            powers, antenna = abs(received[row]) ** 2, row % config.user_antennas
            return powers[place] / (
                self._separate_noise(noise[user], antenna) + np.delete(powers, place).sum()
            )
        own = received.reshape(config.users, config.user_antennas, -1)[user]
        return layer_sinr(config.receiver, own, place, noise[user])

    def _separate_noise(self, covariance, antenna):
        return 1.0

    def _send_shannon(self, user, layers, symbols, rates):
        for receiver, sinr, _ in layers:
            rates[receiver] += symbols * math.log2(1 + sinr)
        own = list({receiver for receiver, _, _ in layers})
        self.last_rate[own], self.heard_in[own] = rates[own] / self.symbols, self.slot
        pieces = self.queues[user].take(rates[own].sum())
        self.queues[user].settle(pieces, True, self.slot + 1)
        served = sum(bits for _, bits in pieces)
        return served, 0.0, served, len(layers) / self.config.subbands, rates[own].sum()

    def _send_block(self, user, layers, symbols, rates):
        link, queue, served, lost = self.links[user], self.queues[user], 0.0, 0.0
        unused_share = len(layers) / self.config.subbands
        if layers:
            receivers, true, predicted = zip(*layers, strict=True)
            draw = self.draws.uniforms("link", self.slot)[user]
            block = link.send(self.slot, queue, true, predicted, symbols * len(layers), draw)
            if block:
                block.band_share, unused_share = unused_share, 0.0
            if block and not block.pending:
                queue.settle(block.pieces, block.decoded, self.slot + 1)
                served, lost = (block.payload, 0.0) if block.decoded else (0.0, block.payload)
                np.add.at(rates, list(receivers), block.bits * block.decoded / len(layers))
        heard = link.hear(self.slot + 1)
        carried, acked = (sum(getattr(b, name) for b in heard if b.decoded) for name in ("bits", "payload"))
        if heard:
            own = self.radio.owner == user
            self.last_rate[own] = carried / len(heard) / self.symbols / own.sum()
            self.heard_in[own] = self.slot
        return served, lost, acked, unused_share + sum(block.band_share for block in heard), carried

    def _packet(self):
        config = self.config
        snr = self.power * config.num_antennas
        return config.streams / config.users * math.log2(1 + 0.4 * snr / config.streams) * self.symbols

    def _arrivals(self):
        """The sizes of each user's new packets."""
        config, draws = self.config, self.draws.uniforms("traffic", self.slot)
        if config.traffic == "bernoulli":
            return [[self._packet()] * int(draw < config.intensity) for draw in draws]
        if config.traffic == "ftp3":
            mean = config.files_per_s * config.slot_ms / 1000
            at_most = np.cumsum([math.exp(-mean) * mean**n / math.factorial(n) for n in range(30)])
            return [[8e6 * config.file_mb] * int((at_most < draw).sum()) for draw in draws]
        return [list(self._frames(user)) if config.traffic == "xr" else [] for user in range(config.users)]

    def _frames(self, user):
        config = self.config
        first_ms = 4 + self.draws.uniforms("traffic", 0)[user] * 1000 / 60
        for frame in range(int(self.slot * config.slot_ms * 60 / 1000) + 2):
            jitter = next(2 * x for x in self.draws.frame_normals(user, frame, False) if abs(2 * x) <= 4)
            if (first_ms + frame * 1000 / 60 + jitter) // config.slot_ms == self.slot:
                size = next(x for x in self.draws.frame_normals(user, frame, True) if abs(0.105 * x) <= 0.5)
                yield (1 + 0.105 * size) * config.video_mbps * 1e6 / 60
