"""One user's NR link and packets, with blocks and packets as ordinary lists. Amounts are in bits."""

import csv
import math
from dataclasses import dataclass, field

from beamgym.radio.mcs import MCS_FILE

SCHEMES = [
    {name: float(value) for name, value in row.items()}
    for row in csv.DictReader(MCS_FILE.read_text().splitlines())
]


def efficiency(scheme):
    return scheme["modulation_order"] * scheme["code_rate_x1024"] / 1024


def eesm(sinrs, beta):
    least = min(sinrs)
    return least - beta * math.log(sum(math.exp((least - sinr) / beta) for sinr in sinrs) / len(sinrs))


def bler(scheme, sinr, bits):
    if sinr <= 0:
        return 1.0
    bits += 16 if bits <= 3824 else 24
    longest = 3840 if scheme["code_rate_x1024"] <= 256 else 8448
    count = 1 if bits <= longest else math.ceil(bits / (longest - 24))
    size = bits / count + 24 * (count > 1)
    width = scheme["width_db"] * math.sqrt(2000 / min(max(size, 100), 2000))
    z = (10 * math.log10(sinr) - scheme["midpoint_db"]) / width
    return 1 - (1 / (1 + math.exp(min(-z, 700)))) ** count


@dataclass(eq=False)
class Packet:
    born: int  # the first slot that could carry it
    size: float
    unsent: float
    delivered: float = 0.0
    lost: float = 0.0
    ended: int | None = None
    whole: bool = False


@dataclass(eq=False)
class Block:
    scheme: dict
    symbols: float
    pieces: list  # of (packet, bits)
    draw: float
    tries: list = field(default_factory=list)  # of (effective SINR, symbols)
    decoded: bool = False
    heard_at: int = 0
    band_share: float = 0.0

    @property
    def bits(self):
        return efficiency(self.scheme) * self.symbols

    @property
    def payload(self):
        return sum(bits for _, bits in self.pieces)

    @property
    def pending(self):
        return not self.decoded and len(self.tries) < 4

    def sinr(self):
        """After the first try, the SINR that would carry the mutual information of all of them."""
        if len(self.tries) == 1:
            return self.tries[0][0]
        order = self.scheme["modulation_order"]
        return 2 ** min(sum(min(math.log2(1 + s), order) * n for s, n in self.tries) / self.symbols, 64) - 1


def bits_of(packet, blocks):
    return sum(bits for block in blocks for owner, bits in block.pieces if owner is packet)


class Queue:
    """A user's packets. A ``deadline`` is in slots."""

    def __init__(self, full, limit, deadline):
        self.full, self.limit, self.deadline = full, limit, deadline
        self.held, self.history, self.active_slots = [], [], 0

    @property
    def unsent(self):
        return math.inf if self.full else sum(packet.unsent for packet in self.held)

    def take(self, bits):
        if self.full:
            return [(Packet(0, math.inf, 0.0), bits)]
        pieces = []
        for packet in self.held:
            if (part := min(bits, packet.unsent)) > 0:
                pieces.append((packet, part))
                packet.unsent, bits = packet.unsent - part, bits - part
        return pieces

    def settle(self, pieces, delivered, now):
        for packet, bits in pieces:
            if packet.ended is None:
                packet.delivered += bits * delivered
                packet.lost += bits * (not delivered)
                if math.isclose(packet.delivered + packet.lost, packet.size):
                    packet.ended, packet.whole = now, packet.lost <= 1e-9 * packet.size

    def move_on(self, now, sizes, blocks):
        """Drop the late packets and take in new ones. Returns the bits that are given up.

        A packet keeps its place while it has bits in one of the ``blocks`` that the base station still waits for.
        """
        dropped = 0.0
        while self.held:
            packet = self.held[0]
            if self.deadline and now - packet.born >= self.deadline:
                dropped += packet.unsent
                packet.ended = packet.ended or now
            elif packet.ended is None or bits_of(packet, blocks) or (self.deadline and not packet.whole):
                break
            self.held.pop(0)
        for size in sizes:
            self.history.append(packet := Packet(now, size, size))
            if len(self.held) < self.limit:
                self.held.append(packet)
            else:
                packet.ended, dropped = now + 1, dropped + size
        return dropped

    def throughput(self, now, grace):
        """The mean over the packets of bits a slot, or None. Open ones count once they are ``grace`` slots old."""
        counted = [p for p in self.history if p.ended is not None or now - p.born >= grace]
        return (
            sum(p.delivered / ((p.ended or now) - p.born) for p in counted) / len(counted)
            if counted
            else None
        )


def next_uplink(frame, slot):
    while frame != "D" and frame[slot % len(frame)] != "U":
        slot += 1
    return slot


class Link:
    def __init__(self, ack_delay, frame="D"):
        self.ack_delay, self.frame, self.ack = ack_delay, frame, 0
        self.offset_db = self.anchor_db = 0.0
        self.blocks, self.first_tries = [], []

    def unheard(self, slot):
        return sum(block.payload for block in self.blocks if block.heard_at > slot)

    def waiting(self, slot):
        return [block for block in self.blocks if block.heard_at <= slot]

    def send(self, slot, queue, true, predicted, symbols, draw):
        """The block that goes out, or None."""
        if waiting := self.waiting(slot):
            block = waiting[0]
        elif queue.unsent > 0 and (self.frame == "D" or len(self.blocks) < 16):
            scheme = self._scheme(predicted, symbols)
            block = Block(scheme, symbols, queue.take(efficiency(scheme) * symbols), draw)
            self.blocks.append(block)
        else:
            return None
        block.tries.append((eesm(true, block.scheme["beta"]), symbols))
        block.decoded = block.draw >= bler(block.scheme, block.sinr(), block.bits)
        block.heard_at = next_uplink(self.frame, slot + self.ack_delay - 1) + 1
        if len(block.tries) == 1:
            self.first_tries.append(block.decoded)
        return block

    def hear(self, slot):
        """The blocks whose fate is known from this slot on."""
        heard = [block for block in self.blocks if block.heard_at == slot]
        self.ack = min((1 if block.decoded else -1 for block in heard), default=0)
        for block in heard:
            if len(block.tries) == 1:
                low = min(self.anchor_db, 0, self.offset_db) if block.scheme is SCHEMES[-1] else -20
                high = max(self.anchor_db, 0, self.offset_db) if block.scheme is SCHEMES[0] else 20
                self.offset_db = min(
                    max(self.offset_db + (-1 / 9 if block.decoded else 1), low, -20), high, 20
                )
                if block.scheme in SCHEMES[1:-1]:
                    self.anchor_db = self.offset_db
        self.blocks = [each for each in self.blocks if each.pending or each not in heard]
        return heard

    def _scheme(self, predicted, symbols):
        for scheme in reversed(SCHEMES):
            sinr = eesm(predicted, scheme["beta"]) / 10 ** (self.offset_db / 10)
            if bler(scheme, sinr, efficiency(scheme) * symbols) <= 0.1:
                break
        return scheme
