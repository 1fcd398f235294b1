// A TCP relay on loopback that records what a watcher of the line sees: bytes each way, and when.

import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A pause this long ends a burst, as an answer does. */
const SILENCE_MS = 1500;
const SEGMENT_BYTES = 1400;
/** Ethernet, IP and TCP with timestamps. */
const HEADER_BYTES = 66;

/** Set `target` to the port that it leads to. Each of its `bursts` is what one side sent in one turn. */
export async function startRelay() {
  const sockets = new Set();
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: relay.target, host: "127.0.0.1", noDelay: true });
    let last;
    for (const [from, to, way] of [
      [near, far, "up"],
      [far, near, "down"],
    ]) {
      sockets.add(from);
      from.on("data", ({ length }) => {
        const now = performance.now();
        if (last?.way !== way || now - last.until > SILENCE_MS)
          relay.bursts.push((last = { way, at: now, bytes: 0 }));
        Object.assign(last, { bytes: last.bytes + length, until: now });
      });
      from.on("error", () => to.destroy()).pipe(to);
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const stop = () => {
    server.close();
    sockets.forEach((socket) => socket.destroy());
  };
  const relay = { port: server.address().port, target: 0, bursts: [], stop };
  return relay;
}

/** The sizes that occur each way, and the pace of requests, between two times. */
export function profileOf({ bursts }, from, until) {
  const within = bursts.filter(({ at }) => at >= from && at < until);
  const [up, down] = ["up", "down"].map((way) => within.filter((burst) => burst.way === way));
  const sizes = (some) => [...new Set(some.map(({ bytes }) => bytes))].sort((a, b) => a - b);
  const gaps = up.slice(1).map(({ at }, index) => Math.round(at - up[index].at));
  gaps.sort((a, b) => a - b);
  return {
    up: sizes(up),
    down: sizes(down),
    requests: up.length,
    seconds: Math.round(until - from) / 1000,
    gapMs: {
      least: gaps[0] ?? 0,
      quartile: gaps[gaps.length >> 2] ?? 0,
      median: gaps[gaps.length >> 1] ?? 0,
      most: gaps.at(-1) ?? 0,
    },
    wireBytes: within.reduce((sum, { bytes }) => sum + onTheWire(bytes), 0),
  };
}

/** As if HTTP's header always took a segment of its own, and every segment were acknowledged alone. */
export const onTheWire = (bytes) => bytes + 2 * HEADER_BYTES * (1 + Math.ceil(bytes / SEGMENT_BYTES));

/** Exact in the sizes. A busy machine delays beats and leaves some out, so the shorter gaps show the pace. */
export function looksTheSame(one, other) {
  const sizes = ({ up, down }) => JSON.stringify([up, down]);
  return sizes(one) === sizes(other) && Math.abs(one.gapMs.quartile - other.gapMs.quartile) < 400;
}
