"""A whole slot of the NR cell in plain NumPy and Python: fade, sound, precode, send, queue, weigh, reward."""

import math
from statistics import NormalDist

import numpy as np

from tests.oracles.nr_link import Link, Queue, bits_of, next_uplink
from tests.oracles.plain_ageing import PlainAgeing


def dft(shape):
    """Bᴴ, for antennas numbered row by row."""
    rows, columns = (np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / math.sqrt(n) for n in shape)
    return np.kron(rows, columns)


def best(scores, most, flexible):
    ranked = sorted(range(len(scores)), key=lambda index: -scores[index])[:most]
    return sorted(index for index in ranked if scores[index] > 0 or not flexible)


class PlainRadio:
    """The true channels and their estimates (F, N, M), in any slot."""

    def __init__(self, config, drop, draws):
        self.config, self.draws = config, draws
        self.owner = np.arange(config.receivers) // config.user_antennas
        self.factors = (dft(config.array_shape) @ drop.factors)[self.owner]
        self.mean_gain = (abs(self.factors) ** 2).sum(axis=(1, 2))
        nothing = np.zeros(drop.factors.shape[::2])
        self.steady = (drop.los if config.los == "steady" else nothing)[self.owner] > 0
        edges = np.linspace(-0.5, 0.5, config.subbands + 1) * config.bandwidth_mhz * 1e6
        delays = (drop.delays if config.subbands > 1 else nothing)[self.owner]
        self.turns = np.exp(-2j * np.pi * np.multiply.outer((edges[1:] + edges[:-1]) / 2, delays))
        self.measurements = {}
        self.ageing = PlainAgeing(config, self.factors, self.steady)
        if config.fading == "doppler":
            self.phases, shifts, headings, speeds = draws.sinusoids()
            quantiles = (np.arange(16)[:, None, None] + shifts) / 16
            if drop.arrivals is None:
                rays, direct = np.pi * quantiles, np.pi * shifts
            else:
                direct = drop.arrivals - headings[:, None]
                rays = direct + np.vectorize(NormalDist(0, math.radians(15)).inv_cdf)(quantiles)
            largest = speeds[:, None] * config.carrier_ghz * 1e9 / 299_792_458
            self.ray_hz = (largest * np.cos(rays))[:, self.owner]
            self.direct_hz = (largest * np.cos(direct))[self.owner]

    def gains(self, slot):
        if self.config.fading == "block":
            gains = self.draws.normals("fading", slot // self.config.coherence_steps, self.steady.shape)
            return np.where(self.steady, gains / abs(gains), gains)
        seconds = slot * self.config.slot_ms / 1000
        scattered = np.exp(1j * (2 * np.pi * self.ray_hz * seconds + self.phases)).sum(axis=0) / 4
        return np.where(
            self.steady, np.exp(1j * (2 * np.pi * self.direct_hz * seconds + self.phases[0])), scattered
        )

    def channel(self, slot):
        return (self.factors @ (self.gains(slot) * self.turns)[..., None])[..., 0]

    def measured_at(self, slot):
        """The latest sounding that is usable. That of slot 0 is from the start."""
        config = self.config
        taken = (
            next_uplink(config.frame, due) for due in range(config.csi_period, slot + 1, config.csi_period)
        )
        return max((when for when in taken if when + config.csi_delay <= slot), default=0)

    def estimate(self, slot):
        config, when = self.config, self.measured_at(slot)
        if when not in self.measurements:
            channel = self.channel(when)
            if config.csi_error_db is not None:
                variance = 10 ** (config.csi_error_db / 10) * self.mean_gain / config.num_antennas
                noise = self.draws.normals("sounding", when // config.csi_period, channel.shape)
                channel += np.sqrt(variance)[:, None] * noise
            self.measurements[when] = channel
            self.ageing.take(when, channel)
        return self.measurements[when]

    def errors(self, slot):
        """ρ² (N,) and the error's power (N, M) that the base station expects."""
        self.estimate(slot)
        return self.ageing.errors(slot)

    def agreement(self):
        estimates = [*self.measurements.values()][-2:]
        old, new = (e / np.linalg.norm(e, axis=(0, 2), keepdims=True) for e in (estimates[0], estimates[-1]))
        return (old.conj() * new).real.sum(axis=(0, 2))


class PlainCell:
    """One episode. Amounts are in bits, and ``step`` gives them in the env's unit."""

    def __init__(self, config, drop, power, draws):
        self.config, self.power, self.draws, self.slot = config, power, draws, 0
        self.radio = PlainRadio(config, drop, draws)
        self.symbols = config.bandwidth_mhz * 1e6 * config.slot_ms / 1000
        limited = config.traffic in ("ftp3", "xr") or config.weighting in ("m-lwdf", "exp-pf")
        limit = config.queue_limit if limited else math.inf
        deadline = round(config.delay_budget_ms * 1e6) // round(config.slot_ms * 1e6)
        full, users = config.traffic == "full", range(config.users)
        self.queues = [Queue(full, limit, deadline if config.traffic == "xr" else None) for _ in users]
        self.links = [Link(config.ack_delay, config.frame) for _ in users]
        alone = np.log2(1 + power / config.streams * self.radio.mean_gain[:: config.user_antennas])
        self.smoothed = 0.25 * config.streams / config.users * alone
        self.floor, self.smoothed_acked = 1e-6 * self.smoothed, self.smoothed.copy()
        self.delivered, self.acked, self.lost = np.zeros((3, config.users))
        self.last_rate, self.heard_in = np.full(config.receivers, np.nan), np.zeros(config.receivers)
        self.layers, self.granted = [], np.full(config.users, config.streams / config.users)
        self.carried = self.smoothed.copy()

    def step(self, action):
        config, width = self.config, self.config.user_antennas
        flexible = config.action != "scores"
        beams = best(action[-config.num_antennas :], config.beams, flexible)
        scores = action[: -config.num_antennas].reshape(config.subbands, -1)
        users = [best(row, config.streams, flexible) for row in scores]
        downlink = {"D": 1, "S": 10 / 14, "U": 0}[config.frame[self.slot % len(config.frame)]]
        if downlink:
            self.layers += map(len, users)
        else:
            users, beams = [[] for _ in users], []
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
        urgency = -math.log(0.01) / config.delay_budget_ms * self.heads()[0] * config.slot_ms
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

    def _sinrs(self, users, beams, scores):
        """(receiver, true SINR, predicted SINR) for each layer of each sub-band."""
        config, found = self.config, []
        channel, estimate = self.radio.channel(self.slot), self.radio.estimate(self.slot)
        correlation, error = self.radio.errors(self.slot)
        for band, chosen in enumerate(users):
            if not (chosen and beams):
                found += [(n, 0.0, 0.0) for n in chosen]
                continue
            true, known = (g[band][np.ix_(chosen, beams)].conj() for g in (channel, estimate))
            count, precoder = len(chosen), known.conj().T
            errors = error[np.ix_(chosen, beams)]
            if config.precoder != "mrt":
                alpha = count / self.power + (config.precoder == "robust-rzf") * errors.mean(axis=1).sum()
                precoder = precoder @ np.linalg.inv(known @ precoder + alpha * np.eye(count))
            if config.action == "powers" or config.power == "per_user":
                shares = scores[band, chosen] if config.action == "powers" else np.ones(count)
                precoder = precoder / np.linalg.norm(precoder, axis=0) * np.sqrt(shares)
            precoder = precoder * math.sqrt(self.power) / np.linalg.norm(precoder)
            expected = correlation[chosen, None] * abs(known @ precoder) ** 2 + errors @ abs(precoder) ** 2
            heard = [abs(true @ precoder) ** 2, expected]
            found += zip(chosen, *(np.diag(h) / (1 + h.sum(axis=1) - np.diag(h)) for h in heard), strict=True)
        return found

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
