// What the details of every conversation offer: its name, and its timer for disappearing messages.

import { call, route } from "./api.js";
import { closeDialog, field, form, openDialog } from "./dialog.js";
import { make } from "./dom.js";
import { duration } from "./format.js";
import { rename } from "./renaming.js";

const TIMERS = [0, 30, 5 * 60, 3600, 8 * 3600, 86_400, 7 * 86_400, 28 * 86_400];

/**
 * A channel has no `timer`, since its posts are repeated for new readers.
 * @param {{ name: string, timer?: number | null, state?: string }} conversation
 */
export function optionButtons({ name, timer, state }) {
  const setting = `Disappearing messages: ${timer ? duration(timer) : "off"}`;
  return make(
    "div",
    { className: "buttons options" },
    make("button", { onclick: () => rename(name) }, "Rename"),
    timer !== undefined &&
      state !== "ended" &&
      make("button", { onclick: () => chooseTimer(name, timer) }, setting),
  );
}

/**
 * @param {string} contact
 * @param {number | null} timer
 */
export function chooseTimer(contact, timer) {
  const options = [...new Set([...TIMERS, timer ?? 0])]
    .sort((a, b) => a - b)
    .map((seconds) =>
      make(
        "option",
        { value: String(seconds), selected: seconds === timer },
        seconds ? duration(seconds) : "Off",
      ),
    );
  const choice = make("select", {}, ...options);
  const run = () =>
    call("PUT", route("/api/timer", { contact }), { seconds: Number(choice.value) || null }).then(
      closeDialog,
    );
  const content = [
    make("p", {}, "New messages are erased on every side this long after they arrive, read or not."),
    field("Erase after", choice, "Everyone here sees the change, and can change it again."),
    make(
      "p",
      { className: "hint" },
      "Earlier messages stay. Others can still make copies, and backups keep theirs.",
    ),
  ];
  openDialog("Disappearing messages", form(content, { label: "Set timer", look: "primary", run }));
}
