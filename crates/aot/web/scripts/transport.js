// How a page on the client's own computer reaches it. A paired device is served remote.js under this name.

const token = () => /^#([0-9a-f]{64})$/.exec(location.hash)?.[1];

/** @type {boolean} */
export const isRemote = false;

/** Resolves to whether the page has a token, and fails with the reason if it cannot get one. */
export const prepare = async () => Boolean(token());

/**
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 * @param {AbortSignal} [signal]
 */
export function send(method, path, body, signal) {
  return fetch(path, { method, body, signal, headers: { authorization: `Bearer ${token()}` } });
}
