// How a paired device reaches the client: every call goes through the pacer. It stands in for transport.js.

/** @import { Frame } from "./pacer.js" */
/** @typedef {{ onFrame: (frame: Frame) => void, onFailure: (isRefused: boolean) => void }} Call */

const [MORE, LAST, ABANDON] = [1, 2, 3];
/** The client allows 64. */
const MAX_CALLS = 48;
const STORAGE_KEY = "device";

/** @type {boolean} */
export const isRemote = true;

/** @type {Map<number, Call>} */
const calls = new Map();
/** @type {(() => void)[]} */
const waiting = [];
/** @type {Worker | undefined} */
let pacer;
let lastId = 0;

/** @param {string} code */
async function pair(code) {
  history.replaceState(null, "", "/");
  const response = await fetch("/pair", { method: "POST", headers: { authorization: `Bearer ${code}` } });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  localStorage.setItem(STORAGE_KEY, answer.token);
}

function startPacer() {
  const path = "/scripts/pacer.js";
  const policy = Reflect.get(globalThis, "trustedTypes")?.createPolicy("pacer", { createScriptURL: () => path });
  const worker = new Worker(policy?.createScriptURL("") ?? path, { type: "module" });
  worker.onmessage = (/** @type {MessageEvent<Frame[] | "lost" | "refused">} */ { data }) => {
    if (typeof data === "string") [...calls.values()].forEach((call) => call.onFailure(data === "refused"));
    else data.forEach((frame) => calls.get(frame.call)?.onFrame(frame));
  };
  return worker;
}

/** Resolves to whether the page has a token, and fails with the reason if it cannot get one. */
export async function prepare() {
  // A QR code holds the URL in capitals.
  const code = /^#pair-([0-9a-f]{64})$/.exec(location.hash.toLowerCase())?.[1];
  if (code) await pair(code);
  const token = localStorage.getItem(STORAGE_KEY);
  if (token) (pacer ??= startPacer()).postMessage(token);
  return Boolean(token);
}

/**
 * The answer's first two bytes are its status, and the rest is deflated.
 * @param {ReadableStream<Uint8Array<ArrayBuffer>>} answer
 */
async function toResponse(answer) {
  const reader = answer.getReader();
  let start = /** @type {number[]} */ ([]);
  while (start.length < 2) {
    const { value } = await reader.read();
    if (!value) throw new Error("the answer is cut short");
    start = [...start, ...value];
  }
  reader.releaseLock();
  const rest = new TransformStream({ start: (out) => out.enqueue(Uint8Array.from(start.slice(2))) });
  const body = answer.pipeThrough(rest).pipeThrough(new DecompressionStream("deflate-raw"));
  return new Response(body, { status: 256 * (start[0] ?? 0) + (start[1] ?? 0) });
}

/**
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
export async function send(method, path, body, signal) {
  const bytes = new Uint8Array(await new Blob([`${method} ${path}\n`, await new Response(body).blob()]).arrayBuffer());
  while (calls.size >= MAX_CALLS) await new Promise((resume) => waiting.push(() => resume(undefined)));
  signal?.throwIfAborted();
  do lastId = (lastId + 1) % 0x10000;
  while (calls.has(lastId));
  const id = lastId;
  let wasRefused = false;
  /** Says whether the call was still open. */
  const close = () => calls.delete(id) && (waiting.shift()?.(), true);
  const abandon = () => close() && (pacer?.postMessage({ kind: ABANDON, call: id, bytes: new Uint8Array() }), true);
  const answer = new ReadableStream({
    start(out) {
      /** @param {boolean} isRefused */
      const onFailure = (isRefused) => {
        wasRefused = isRefused;
        if (abandon()) out.error(new Error("the link broke"));
      };
      /** @param {Frame} frame */
      const onFrame = (frame) => {
        if (frame.kind === MORE) out.enqueue(frame.bytes);
        else if (frame.kind === ABANDON) onFailure(false);
        else if (close()) out.close();
      };
      calls.set(id, { onFrame, onFailure });
      signal?.addEventListener("abort", () => onFailure(false));
    },
    cancel: () => void abandon(),
  });
  pacer?.postMessage({ kind: LAST, call: id, bytes });
  return toResponse(answer).catch((error) => (wasRefused ? new Response(null, { status: 401 }) : Promise.reject(error)));
}
