// The other devices that may open this page: listing, pairing and revoking them.

import { call, route } from "./api.js";
import { copyable, qrCode } from "./codes.js";
import { confirmFirst, field, form, openDialog } from "./dialog.js";
import { iconButton, isolated, make, namedRow } from "./dom.js";
import { moment } from "./format.js";

/** @typedef {{ url: string, fingerprint: string, is_self_made: boolean }} Serving */
/** @typedef {{ name: string, paired_at: number, seen_at: number | null }} Device */

/** No event tells of a pairing, so the list is read again while a code is shown. */
const POLL_MS = 1500;
const WARNING_MEANS =
  "Its browser will warn that the connection is not private, since nobody vouches for AOT’s own certificate. " +
  "Before you go on, view the certificate there. If its SHA-256 fingerprint is not this one, somebody is in " +
  "between: stop. Compare it again whenever the warning comes back.";

/** @returns {Promise<{ serving: Serving | null, devices: Device[] }>} */
const readDevices = () => call("GET", "/api/devices");

/** @param {Serving} serving */
const fingerprintOf = ({ fingerprint }) =>
  make(
    "p",
    { className: "fingerprint" },
    ...(fingerprint.match(/.{1,24}/g) ?? []).map((row) => make("span", {}, row)),
  );

export async function showDevices() {
  const { serving, devices } = await readDevices();
  openDialog(
    "Devices",
    make("p", {}, "A paired device opens this page from afar, while AOT stays online here."),
    devices.length
      ? make("ul", { ariaLabel: "Paired devices" }, ...devices.map(deviceRow))
      : make("p", { className: "hint" }, "No device is paired."),
    ...(serving ? pairingForm(serving) : howToServe()),
  );
}

const howToServe = () => [
  make(
    "p",
    {},
    "AOT does not serve other devices now. Stop it, and start it with an address of this computer that they can reach:",
  ),
  make("p", { className: "command" }, "aot open --devices 192.168.1.20:8443"),
];

/** @param {Serving} serving */
function pairingForm(serving) {
  const name = make("input", { dir: "auto" });
  const content = [field("Name of a new device", name, "Such as “Phone”. Only you see it.")];
  return [
    form(content, { label: "Pair device", look: "primary", run: () => offer(name.value.trim()) }),
    make("p", { className: "hint" }, `Paired devices open ${serving.url}, whose SHA-256 fingerprint is:`),
    fingerprintOf(serving),
  ];
}

/** @param {Device} device */
function deviceRow({ name, paired_at, seen_at }) {
  const consequence = [isolated(name), " is shut out at once. What it has saved or copied stays there."];
  const revoke = () => call("DELETE", route("/api/device", { name }));
  const seen = seen_at === null ? "Not seen since AOT started." : `Last seen ${moment(seen_at)}.`;
  return namedRow(
    name,
    [make("small", {}, `Paired ${moment(paired_at)}. ${seen}`)],
    iconButton("delete", `Revoke ${name}`, () =>
      confirmFirst("Revoke this device?", consequence, "Revoke", revoke),
    ),
  );
}

/** @param {string} name */
async function offer(name) {
  /** @type {Serving} */
  const offered = await call("POST", "/api/devices", { name });
  const picture = await qrCode(offered.url, { keepsCase: true });
  openDialog(
    "Pair a device",
    make(
      "p",
      {},
      "Scan this on the device within ten minutes. It works once, and gives full use of your conversations.",
    ),
    picture,
    offered.is_self_made
      ? make("p", { className: "caution" }, WARNING_MEANS)
      : make(
          "p",
          {},
          "Your own certificate is used. If the browser warns, stop, unless it shows this SHA-256 fingerprint.",
        ),
    fingerprintOf(offered),
    copyable("URL", offered.url),
  );
  const poll = setInterval(async () => {
    if (!picture.isConnected) return clearInterval(poll);
    const listing = await readDevices().catch(() => undefined);
    if (picture.isConnected && listing?.devices.some((device) => device.name === name)) showDevices();
  }, POLL_MS);
}
