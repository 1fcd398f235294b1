// Locking and stopping from the chat page, when it was reached through the door.

import { call } from "./api.js";
import { form } from "./dialog.js";
import { make } from "./dom.js";
import { saveDrafts } from "./drafts.js";
import { isRemote } from "./transport.js";

const hasDoor = !isRemote && location.search === "?door";
let isStopping = false;

/** Says whether the page must now drop what it shows. It leaves for the door, unless AOT has stopped. */
export function leaveIfBehindDoor() {
  if (hasDoor && !isStopping) location.replace(`/door${location.hash}`);
  return hasDoor && isStopping;
}

export function leavingButtons() {
  /** @param {"lock" | "stop"} action */
  const ask = (action) => async () => {
    await saveDrafts();
    isStopping = action === "stop";
    return call("POST", "/api/door", { action });
  };
  const hint =
    "Either takes you offline, which the network can see. Drafts are kept, but not their attachments.";
  const actions = [
    { label: "Lock", run: ask("lock") },
    { label: "Stop AOT", run: ask("stop") },
  ];
  return hasDoor && form([make("p", { className: "hint" }, hint)], ...actions);
}
