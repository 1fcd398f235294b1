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

/**
 * @param {Conversation[]} before
 * @param {Conversation[]} after
 * @returns {Map<string, string | undefined>} The new name of each that has lost its own, or none if it is gone.
 */
export function findMoves(before, after) {
  const names = new Map(after.map(({ id, name }) => [id, name]));
  const moved = before.filter(({ id, name }) => names.get(id) !== name);
  return new Map(moved.map(({ id, name }) => [name, names.get(id)]));
}
