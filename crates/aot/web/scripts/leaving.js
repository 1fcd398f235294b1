// Locking and stopping from the chat page, when it was reached through the door.

import { call } from "./api.js";
import { form } from "./dialog.js";
import { fill, make } from "./dom.js";

const hasDoor = location.search === "?door";
let isStopping = false;

/** Leaves nothing of the chat on the screen, once the profile has closed. */
export function leaveIfBehindDoor() {
  if (!hasDoor) return;
  if (!isStopping) return location.replace(`/door${location.hash}`);
  document.title = "AOT";
  fill(document.body, make("main", { id: "door" }, make("h1", {}, "AOT has stopped")));
}

export function leavingButtons() {
  /** @param {"lock" | "stop"} action */
  const ask = (action) => () => {
    isStopping = action === "stop";
    return call("POST", "/api/door", { action });
  };
  const hint = "Either takes you offline, which the network can see, and drops unsent drafts.";
  const actions = [
    { label: "Lock", run: ask("lock") },
    { label: "Stop AOT", run: ask("stop") },
  ];
  return hasDoor && form([make("p", { className: "hint" }, hint)], ...actions);
}
