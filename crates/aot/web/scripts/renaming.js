// Renaming a conversation, and recognising one that has been renamed, here or anywhere else.

import { call, route } from "./api.js";
import { closeDialog, field, form, openDialog } from "./dialog.js";
import { make } from "./dom.js";

/** @param {string} contact */
export function rename(contact) {
  const name = make("input", { dir: "auto", value: contact });
  const run = () =>
    call("POST", route("/api/contact/name", { contact }), { name: name.value }).then(closeDialog);
  const content = [field("New name", name, "Only you see this name. Nobody is told.")];
  openDialog("Rename", form(content, { label: "Rename", look: "primary", run }));
  name.select();
}

/** @param {Conversation} conversation */
const safetyOf = (conversation) => (conversation.kind === "contact" ? conversation.safety_number : null);

/** @param {Conversation} conversation */
const allButName = (conversation) => JSON.stringify({ ...conversation, name: "", looks_like: null });

/**
 * The API knows conversations only by name, so a renamed one is told by what it holds.
 * @param {Conversation[]} before
 * @param {Conversation[]} after
 * @returns {Promise<Map<string, string | undefined>>} The new name of each that has lost its own, or none if it is gone.
 */
export async function findMoves(before, after) {
  /** @type {(these: Conversation[], those: Conversation[]) => Conversation[]} */
  const without = (these, those) => {
    /** @param {Conversation} each */
    const key = (each) => JSON.stringify([each.kind, each.name, safetyOf(each)]);
    const keys = new Set(those.map(key));
    return these.filter((each) => !keys.has(key(each)));
  };
  const [lost, found] = [without(before, after), without(after, before)];
  const moves = new Map();
  for (const old of lost) {
    const candidates = found.filter(({ kind }) => kind === old.kind);
    const heir =
      candidates.find((each) => safetyOf(old) && safetyOf(each) === safetyOf(old)) ??
      candidates.find(({ name }) => name === old.name) ??
      (await heirByHistory(old, candidates));
    if (heir?.name !== old.name) moves.set(old.name, heir?.name);
  }
  return moves;
}

/**
 * @param {Conversation} old
 * @param {Conversation[]} candidates
 */
async function heirByHistory(old, candidates) {
  const alike = candidates.filter((each) => allButName(each) === allButName(old));
  if (alike.length === 1) return alike[0];
  if (old.latest === 0 || candidates.length === 0) return undefined;
  /** @type {Message[]} */
  const [last] = await call("GET", route("/api/messages", { after: old.latest - 1, limit: 1 }));
  return candidates.find(({ name }) => last?.order === old.latest && last.contact === name);
}
