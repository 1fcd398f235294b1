// Showing a code that the user passes on: as text to copy, and as a picture to scan.

import { call } from "./api.js";
import { closeDialog, field, form } from "./dialog.js";
import { draw, make } from "./dom.js";

/** The blank border that scanners need, in modules. */
const QR_MARGIN = 4;

/**
 * @param {string} label
 * @param {string} value
 * @param {string} [hint]
 */
export function copyable(label, value, hint) {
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

/** @param {string} code */
export async function qrCode(code, { keepsCase = false } = {}) {
  // Capitals make a smaller picture.
  /** @type {{ rows: string[] }} */
  const { rows } = await call("POST", "/api/qr", { text: keepsCase ? code : code.toUpperCase() });
  const side = rows.length + 2 * QR_MARGIN;
  const squares = rows.flatMap((row, y) =>
    [...row].map((bit, x) => (bit === "1" ? `M${x} ${y}h1v1h-1z` : "")),
  );
  const viewBox = `${-QR_MARGIN} ${-QR_MARGIN} ${side} ${side}`;
  const attributes = { class: "qr", role: "img", "aria-label": "The same as a QR code", viewBox };
  return draw("svg", attributes, draw("path", { d: squares.join("") }));
}
