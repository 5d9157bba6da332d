"""Learn a symbol's ticks in steps, with whichever release is on the path.

It reads a JSON list of steps, each a list of ticks, and writes the snapshots after them as MessagePack.
"""

import sys

import msgspec

from streamfilter import Engine, Tick

if __name__ == "__main__":
    engine, snapshots = Engine(), []
    for step in msgspec.json.decode(sys.stdin.buffer.read(), type=list[list[Tick]]):
        engine.process(step)
        snapshots.append(engine.snapshot(step[0].symbol))
    sys.stdout.buffer.write(msgspec.msgpack.encode(snapshots))
