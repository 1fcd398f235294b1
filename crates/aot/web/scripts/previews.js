// The last message of each conversation, for the list.

import { call, isOpen, route } from "./api.js";
import { surviving, whenErased } from "./erasure.js";
import { summaryOf } from "./summary.js";

/** @typedef {{ id: number, order: number, text: string, isNotice: boolean, author?: string, sentAt: number }} Preview */

/** @type {Map<string, Preview>} */
const previews = new Map();

/** @param {string} name */
export const previewOf = (name) => previews.get(name);

/** @param {Message} message Kept if it is its conversation's last, which spares asking for it. */
export function notePreview(message) {
  const { id, order, contact, incoming, group, author, sent_at, timer } = message;
  const known = previews.get(contact);
  if (known && known.id !== id && known.order > order) return;
  const isNotice = timer !== undefined;
  previews.set(contact, {
    id,
    order,
    isNotice,
    text: isNotice ? "The timer was changed" : summaryOf(message),
    author: incoming ? group && author : "You",
    sentAt: sent_at,
  });
}

/** @param {Conversation[]} conversations */
export function loadPreviews(conversations) {
  const stale = conversations.filter(({ name, latest }) => latest > (previews.get(name)?.order ?? 0));
  return Promise.all(
    stale.map(async ({ name }) => {
      /** @type {Promise<Message[]>} */
      const page = call("GET", route("/api/messages", { contact: name, limit: 1 }));
      // The conversation may have been removed meanwhile; a missing preview is worth no warning.
      const last = surviving(await page.catch(() => []));
      if (isOpen()) last.forEach(notePreview);
    }),
  );
}

whenErased(
  (id) => previews.forEach((preview, name) => preview.id === id && previews.delete(name)),
  () => previews.clear(),
);
