// The link from a paired device: one request of a fixed size each second, whatever the page does. It runs as a
// worker, so that drawing a message cannot delay it. src/remote/frames.rs is the other end.

/** @typedef {{ kind: number, call: number, bytes: Uint8Array<ArrayBuffer> }} Frame */

const PACE_MS = 1000;
const PATIENCE_MS = 8000;
/** After so many failures in a row, the page is told. */
const MAX_FAILURES = 3;
const REQUEST_BYTES = 1200;
const FRAME_HEAD_BYTES = 5;
const TURN_BYTES = 400;
const [MORE, ABANDON] = [1, 3];

let token = "";
let link = newLink();
let isBusy = false;

function newLink() {
  return {
    session: crypto.getRandomValues(new Uint8Array(16)),
    number: 0,
    failures: 0,
    /** @type {Frame[]} What the page has to say. Each is the rest of a call. */
    unsent: [],
    /** @type {Uint8Array<ArrayBuffer> | undefined} It is sent again until it is answered. */
    request: undefined,
  };
}

function nextRequest() {
  const request = new Uint8Array(REQUEST_BYTES);
  const view = new DataView(request.buffer);
  request.set(link.session);
  view.setUint32(16, ++link.number);
  for (let at = 20; REQUEST_BYTES - at > FRAME_HEAD_BYTES;) {
    const rest = link.unsent.shift();
    if (!rest) break;
    const bytes = rest.bytes.subarray(0, Math.min(TURN_BYTES, REQUEST_BYTES - at - FRAME_HEAD_BYTES));
    const isWhole = bytes.length === rest.bytes.length;
    if (!isWhole) link.unsent.push({ ...rest, bytes: rest.bytes.subarray(bytes.length) });
    view.setUint8(at, isWhole ? rest.kind : MORE);
    view.setUint16(at + 1, rest.call);
    view.setUint16(at + 3, bytes.length);
    request.set(bytes, at + FRAME_HEAD_BYTES);
    at += FRAME_HEAD_BYTES + bytes.length;
  }
  return request;
}

/** @param {ArrayBuffer} reply */
function framesOf(reply) {
  const view = new DataView(reply);
  const frames = [];
  for (let at = 0; at + FRAME_HEAD_BYTES <= reply.byteLength && view.getUint8(at);) {
    const [kind, call, length] = [view.getUint8(at), view.getUint16(at + 1), view.getUint16(at + 3)];
    at += FRAME_HEAD_BYTES + length;
    frames.push({ kind, call, bytes: new Uint8Array(reply.slice(at - length, at)) });
  }
  return frames;
}

/** @param {"lost" | "refused"} why */
function startAfresh(why) {
  link = newLink();
  if (why === "refused") token = "";
  postMessage(why);
}

async function exchange() {
  const options = {
    method: "POST",
    headers: { authorization: `Bearer ${token}` },
    signal: AbortSignal.timeout(PATIENCE_MS),
  };
  try {
    const response = await fetch("/link", { ...options, body: (link.request ??= nextRequest()) });
    const reply = await response.arrayBuffer();
    if (!response.ok) return startAfresh(response.status === 401 ? "refused" : "lost");
    Object.assign(link, { request: undefined, failures: 0 });
    postMessage(framesOf(reply));
  } catch {
    if (++link.failures >= MAX_FAILURES) startAfresh("lost");
  }
}

/** A beat that finds the last exchange unfinished is left out. Only the line can cause that. */
async function beat() {
  // Beats keep to a grid, so that a late one does not shift the next. One that is a little early still counts.
  setTimeout(beat, PACE_MS - ((performance.now() + PACE_MS / 10) % PACE_MS) + PACE_MS / 10);
  if (isBusy || !token) return;
  isBusy = true;
  await exchange();
  isBusy = false;
}

onmessage = (/** @type {MessageEvent<string | Frame>} */ { data }) => {
  if (typeof data === "string") {
    token = data;
  } else {
    if (data.kind === ABANDON) link.unsent = link.unsent.filter(({ call }) => call !== data.call);
    link.unsent.push(data);
  }
};
beat();

export {};
