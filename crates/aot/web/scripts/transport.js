// How a page on the client's own computer reaches it. A paired device is served remote.js under this name.

/** A browser carries on with 64 KiB of requests in all after their page has closed. */
const MAX_OUTLIVING_BYTES = 30_000;

const token = () => /^#([0-9a-f]{64})$/.exec(location.hash)?.[1];

/** @type {boolean} */
export const isRemote = false;

export const isRevoked = () => false;

/** @type {(bytes: number) => number} How long these take to reach the client. */
export const uploadSeconds = () => 0;

/**
 * Whether a PUT with this body arrives even if the page closes first.
 * @param {BodyInit} [body]
 */
export const outlivesPage = (body) =>
  typeof body === "string" && new Blob([body]).size <= MAX_OUTLIVING_BYTES;

/** @returns {Promise<"ready" | "no token" | "stale code">} */
export const prepare = async () => (token() ? "ready" : "no token");

/** @param {() => void} reconnect */
export function whenUrlChanges(reconnect) {
  addEventListener("hashchange", reconnect);
}

/**
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {AbortSignal} [signal]
 */
export function send(method, path, body, signal) {
  const keepalive = method === "PUT" && outlivesPage(body);
  return fetch(path, { method, body, signal, keepalive, headers: { authorization: `Bearer ${token()}` } });
}
