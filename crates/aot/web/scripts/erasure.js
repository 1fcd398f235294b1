// Makes a deleted or expired message leave every part of the page that holds something of it.

import { isOpen } from "./api.js";

const MAX_REMEMBERED = 10_000;
const SWEEP_GAP_MS = 1000;

/** @type {((id: number) => void)[]} */
const onErased = [];
/** @type {(() => void)[]} */
const onDoubt = [];
/** @type {Set<number>} An answer that was under way may still hold these. */
const erased = new Set();
/** @type {Map<number, number>} When each message that the page has seen expires. */
const deadlines = new Map();

/**
 * @param {(id: number) => void} dropOne
 * @param {() => void} [dropAll] For when the page cannot know which messages are left.
 */
export function whenErased(dropOne, dropAll) {
  onErased.push(dropOne);
  if (dropAll) onDoubt.push(dropAll);
}

/** @param {number} id */
export function erase(id) {
  deadlines.delete(id);
  erased.add(id);
  const [oldest = id] = erased;
  if (erased.size > MAX_REMEMBERED) erased.delete(oldest);
  onErased.forEach((drop) => drop(id));
}

export function doubtAll() {
  onDoubt.forEach((drop) => drop());
}

/**
 * Every message from the client passes here, and comes out without what has been erased meanwhile.
 * @param {Message[]} messages
 * @returns {Message[]}
 */
export function surviving(messages) {
  const left = messages.filter(({ id }) => !erased.has(id));
  for (const { id, expires_at } of left) {
    if (expires_at !== undefined) deadlines.set(id, expires_at);
  }
  return left.map((message) =>
    message.reply_to && erased.has(message.reply_to.id) ? { ...message, reply_to: undefined } : message,
  );
}

// The client says when a message's time is up. Only while it is out of reach does this device's clock decide.
setInterval(() => {
  if (isOpen()) return;
  for (const [id, deadline] of deadlines) {
    if (deadline <= Date.now()) {
      erase(id);
      // This clock may be wrong, so the client may bring the message back.
      erased.delete(id);
    }
  }
}, SWEEP_GAP_MS);
