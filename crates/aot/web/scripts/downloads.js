// Handing bytes to the browser to save.

import { make } from "./dom.js";
import { whenErased } from "./erasure.js";

/** Long enough for the browser to have begun saving. */
const LIFE_MS = 60 * 1000;

/** @type {Map<string, number | undefined>} Each URL that still works, and the message that it is of. */
const offered = new Map();

/**
 * The type is fixed, so that no browser takes the content for a page or a picture.
 * @param {BlobPart} content
 * @param {string} name
 * @param {number} [messageId]
 */
export function offerDownload(content, name, messageId) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  offered.set(href, messageId);
  make("a", { href, download: name }).click();
  setTimeout(() => withdraw(href), LIFE_MS);
}

/** @param {string} href */
function withdraw(href) {
  URL.revokeObjectURL(href);
  offered.delete(href);
}

whenErased(
  (id) => offered.forEach((messageId, href) => messageId === id && withdraw(href)),
  () => offered.forEach((messageId, href) => messageId !== undefined && withdraw(href)),
);
