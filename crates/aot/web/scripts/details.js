// One contact's dialog: comparing safety numbers, its options, and removing them.

import { call, route } from "./api.js";
import { closeDialog, confirmFirst, form, openDialog } from "./dialog.js";
import { isolated, make } from "./dom.js";
import { optionButtons } from "./options.js";

/** @param {string} digits */
export function safetyNumber(digits) {
  return make(
    "p",
    { className: "safety" },
    ...digits.split(" ").map((group) => make("span", {}, `${group} `)),
  );
}

/** @param {Contact} contact */
export function showDetails(contact) {
  const { name, safety_number, verified } = contact;
  const path = route("/api/contact", { contact: name });
  const erased = ["This erases ", isolated(name), " with your keys, messages and files. They are not told."];
  const remove = {
    label: "Remove contact",
    run: () => confirmFirst("Remove this contact?", erased, "Remove", () => call("DELETE", path)),
  };
  if (!safety_number) {
    const waiting = make("p", {}, "There is no safety number until ", isolated(name), " has answered.");
    return openDialog("Safety number", form([waiting], remove), optionButtons(contact));
  }
  const advice = verified
    ? ["You have found that this number matches the one that ", isolated(name), " sees."]
    : ["Compare this number with ", isolated(name), ", in person or on a call where you know their voice."];
  const content = [
    make("p", {}, ...advice),
    safetyNumber(safety_number),
    make(
      "p",
      { className: "hint" },
      "If it differs, somebody else may be in between: remove the contact and pair again.",
    ),
  ];
  const run = () => call("PATCH", path, { verified: !verified }).then(closeDialog);
  openDialog(
    "Safety number",
    form(
      content,
      verified ? { label: "Mark as not verified", run } : { label: "They match", look: "primary", run },
      remove,
    ),
    optionButtons(contact),
  );
}
