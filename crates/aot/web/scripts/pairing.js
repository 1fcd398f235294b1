// Adding someone: by an invite, by an address, or by accepting their request.

import { call } from "./api.js";
import { closeDialog, field, form, openDialog } from "./dialog.js";
import { draw, isolated, make } from "./dom.js";
import { safetyNumber } from "./details.js";
import { clock, day } from "./format.js";

/** @typedef {(name: string) => unknown} OnAdded */

const NAME_HINT = "Only you see this name.";
/** The blank border that scanners need, in modules. */
const QR_MARGIN = 4;

/** @param {OnAdded} onAdded */
export function chooseHowToAdd(onAdded) {
  /** @type {(title: string, explanation: string, onclick: () => void) => HTMLElement} */
  const choice = (title, explanation, onclick) =>
    make(
      "button",
      { className: "choice", onclick },
      make("strong", {}, title),
      make("small", {}, explanation),
    );
  openDialog(
    "Add someone",
    choice("Make an invite", "A one-time code for one person. The most private way.", () =>
      makeInvite(onAdded),
    ),
    choice("Paste an invite or address", "Somebody has given you theirs.", () => pasteCode(onAdded)),
    choice("Show my address", "Anyone who has it can send you a request.", showAddress),
  );
}

/** @param {OnAdded} onAdded */
export function makeInvite(onAdded, knownName = "") {
  const name = make("input", { dir: "auto", value: knownName });
  async function run() {
    /** @type {{ invite: string }} */
    const { invite } = await call("POST", "/api/invites", { name: name.value });
    // Capitals make a smaller code.
    /** @type {{ rows: string[] }} */
    const { rows } = await call("POST", "/api/qr", { text: invite.toUpperCase() });
    await onAdded(name.value);
    const advice = make(
      "p",
      {},
      "Pass it on privately: whoever uses it first becomes ",
      isolated(name.value),
      ".",
    );
    openDialog(
      "Your invite",
      advice,
      qrCode(rows),
      copyable("Invite", invite, "It is shown only this once."),
    );
  }
  const content = [field("Their name", name, NAME_HINT)];
  openDialog("Make an invite", form(content, { label: "Make invite", look: "primary", run }));
}

/** @param {OnAdded} onAdded */
export function pasteCode(onAdded, knownName = "") {
  const name = make("input", { dir: "auto", value: knownName });
  const code = make("textarea", { className: "code", rows: 4 });
  async function run() {
    await call("POST", "/api/contacts", { name: name.value, code: code.value });
    closeDialog();
    await onAdded(name.value);
  }
  const content = [
    field("Their name", name, NAME_HINT),
    field("Invite or address", code, "It starts with “aotinvite” or “aotaddress”. Line breaks do no harm."),
  ];
  openDialog("Paste an invite or address", form(content, { label: "Add contact", look: "primary", run }));
}

async function showAddress() {
  /** @type {{ address: string }} */
  const { address } = await call("GET", "/api/address");
  const advice =
    "It never changes, and you can publish it. When it is used, the network sees that somebody is " +
    "calling somebody, but not who is called. An invite hides even that.";
  openDialog("Your address", make("p", {}, advice), copyable("Address", address));
}

/**
 * @param {ContactRequest} request
 * @param {OnAdded} onAdded
 */
export function answerRequest({ id, safety_number, sent_at, known_as }, onAdded) {
  const name = make("input", { dir: "auto", value: known_as ?? "" });
  async function accept() {
    await call("POST", `/api/requests/${id}`, { name: name.value });
    closeDialog();
    await onAdded(name.value);
  }
  const content = [
    make(
      "p",
      {},
      `Somebody used your address (${day(sent_at)}, ${clock(sent_at)}). They see this number too:`,
    ),
    safetyNumber(safety_number),
    known_as && make("p", {}, "They have the same identity as your contact ", isolated(known_as), "."),
    make("p", { className: "hint" }, "It is all that AOT knows of them. If you refuse, they are not told."),
    field("Their name", name, NAME_HINT),
  ];
  const refuse = () => call("DELETE", `/api/requests/${id}`).then(closeDialog);
  openDialog(
    "Contact request",
    form(content, { label: "Accept", look: "primary", run: accept }, { label: "Refuse", run: refuse }),
  );
}

/**
 * @param {string} label
 * @param {string} value
 * @param {string} [hint]
 */
function copyable(label, value, hint) {
  const box = make("textarea", {
    className: "code",
    rows: 4,
    readOnly: true,
    value,
    onfocus: () => box.select(),
  });
  const outcome = make("p", { className: "hint", role: "status" });
  async function run() {
    try {
      await navigator.clipboard.writeText(value);
      outcome.textContent = "Copied.";
    } catch {
      box.focus();
      throw new Error("the browser does not let this page copy; the text is selected, so copy it yourself");
    }
  }
  const content = [field(label, box, hint), outcome];
  return form(content, { label: "Copy", look: "primary", run }, { label: "Done", run: closeDialog });
}

/** @param {string[]} rows */
function qrCode(rows) {
  const side = rows.length + 2 * QR_MARGIN;
  const squares = rows.flatMap((row, y) =>
    [...row].map((bit, x) => (bit === "1" ? `M${x} ${y}h1v1h-1z` : "")),
  );
  const viewBox = `${-QR_MARGIN} ${-QR_MARGIN} ${side} ${side}`;
  const attributes = { class: "qr", role: "img", "aria-label": "The same as a QR code", viewBox };
  return draw("svg", attributes, draw("path", { d: squares.join("") }));
}
