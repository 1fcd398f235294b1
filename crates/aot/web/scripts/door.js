// The page in front of the chat: it makes a profile from a link, or unlocks one.

import { call, follow } from "./api.js";
import { field, form } from "./dialog.js";
import { fill, make, part } from "./dom.js";

/** @import { LinkState } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @typedef {{ state: "no_profile" | "locked" | "open", has_proxy?: boolean, has_passphrase?: boolean }} Door */

const stop = { label: "Stop AOT", run: () => call("POST", "/api/door", { action: "stop" }) };
const secret = () => make("input", { type: "password" });

/**
 * @param {string} title
 * @param {...Child} content
 */
function show(title, ...content) {
  const logo = make("img", { src: "/icon.svg", alt: "", width: 48, height: 48 });
  fill(part("door"), logo, make("h1", {}, title), ...content);
  /** @type {HTMLElement | null} */ (document.querySelector("input, textarea"))?.focus();
}

/** @param {Door} door */
function showJoin({ has_proxy }) {
  const link = make("textarea", { className: "code", rows: 4 });
  const [name, passphrase, again] = [make("input", { dir: "auto" }), secret(), secret()];
  const progress = make("p", { className: "hint", role: "status" });
  async function run() {
    if (passphrase.value !== again.value) throw new Error("the two passphrases differ; type them again");
    progress.textContent = "Looking for the network…";
    const wish = { action: "join", link: link.value, name: name.value, passphrase: passphrase.value };
    await call("POST", "/api/door", wish).finally(() => (progress.textContent = ""));
  }
  const caution =
    "Whoever made the link chose the network" +
    (has_proxy ? "" : ", and can see your internet address") +
    ". If they run its nodes, they can tell what you send. No network can read your messages or tell what you receive. AOT has not been audited.";
  const content = [
    field("Link", link, "Paste the link that you were given. Line breaks do no harm."),
    field("Their name", name, "Who invited you, or the channel. Only you see this name."),
    field("Passphrase", passphrase, "It protects your profile on this computer, and cannot be recovered."),
    field("Once more", again),
    make("p", { className: "caution" }, caution),
    progress,
  ];
  show("Welcome to AOT", form(content, { label: "Join", look: "primary", run }, stop));
}

/** @param {Door} door */
function showUnlock({ has_passphrase, has_proxy }) {
  const passphrase = secret();
  const run = () => call("POST", "/api/door", { action: "unlock", passphrase: passphrase.value });
  const content = [
    make("p", {}, "While it is locked you are offline, and the network can see that."),
    !has_proxy && make("p", {}, "No proxy is set, so the network’s nodes will see your internet address."),
    has_passphrase
      ? field("Passphrase", passphrase)
      : make("p", { className: "caution" }, "This profile has no passphrase, so anyone here can unlock it."),
  ];
  show("AOT is locked", form(content, { label: "Unlock", look: "primary", run }, stop));
}

/** @param {Door} door */
function onDoor(door) {
  if (door.state === "open") location.replace(`/?door${location.hash}`);
  else if (door.state === "locked") showUnlock(door);
  else showJoin(door);
}

/** @param {LinkState} state */
function onLink(state) {
  if (state === "open") return;
  const isStopped = state === "stopped" || state === "lost";
  const advice = isStopped ? "Start it again to go on." : "Open the whole URL that AOT printed last.";
  show(isStopped ? "AOT has stopped" : "This URL does not work", make("p", {}, advice));
}

follow("/api/door/events", onDoor, onLink);
