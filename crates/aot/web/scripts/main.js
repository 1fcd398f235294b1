// The chat page: follows the client's events, and keeps the parts of the page in step with them.

import { call, follow, isOpen, route } from "./api.js";
import { composeFor, dropDraft } from "./composer.js";
import { renderFrame } from "./conversation.js";
import { notify, notifyIfLinked } from "./dialog.js";
import { part, say } from "./dom.js";
import { answerRequest, chooseHowToAdd, makeInvite, pasteCode } from "./pairing.js";
import { loadPreviews, renderSidebar } from "./sidebar.js";
import { openStatusPanel, showStatus } from "./status.js";
import { changeTimeline, isAtNewest, showTimeline, whenAtNewest } from "./timeline.js";

/** @import { LinkState } from "./api.js" */

const REOPEN = "Paste it into this tab’s address bar: if the port is the same, your drafts stay.";
/** @type {Record<LinkState, string>} */
const LINK_PROBLEMS = {
  opening: "",
  open: "",
  stopped: `AOT has stopped. Start it again, and open the new URL that it prints. ${REOPEN}`,
  lost: `AOT does not answer, and may have stopped. If so, start it again, and open the new URL that it prints. ${REOPEN}`,
  refused: `AOT has restarted, so this URL no longer works. Open the new URL that it printed. ${REOPEN}`,
  "no token": "This URL is incomplete. Open the whole URL that AOT printed, with the part after the “#”.",
};
/** A burst of events costs one reading of the contacts in this time. */
const REFRESH_GAP_MS = 100;

const roster = {
  /** @type {Contact[]} */
  contacts: [],
  /** @type {ContactRequest[]} */
  requests: [],
  /** @type {string | undefined} */
  open: undefined,
};
let lastRefresh = Promise.resolve();
let isRefreshDue = false;

/** Resolves once the roster is newer than this call. */
function refresh() {
  if (!isRefreshDue) {
    isRefreshDue = true;
    const pause = () => new Promise((done) => setTimeout(done, document.hidden ? 0 : REFRESH_GAP_MS));
    lastRefresh = lastRefresh.then(pause).then(readRoster).catch(notifyIfLinked);
  }
  return lastRefresh;
}

async function readRoster() {
  isRefreshDue = false;
  /** @type {Contact[]} */
  const contacts = await call("GET", "/api/contacts");
  /** @type {ContactRequest[]} */
  const requests = await call("GET", "/api/requests");
  await loadPreviews(contacts);
  const names = new Set(contacts.map(({ name }) => name));
  roster.contacts.filter(({ name }) => !names.has(name)).forEach(({ name }) => dropDraft(name));
  Object.assign(roster, { contacts, requests });
  if (roster.open !== undefined && !names.has(roster.open)) open(undefined);
  markRead();
  render();
}

const openContact = () => roster.contacts.find(({ name }) => name === roster.open);

function render() {
  const contact = openContact();
  const isEmpty = roster.contacts.length + roster.requests.length === 0;
  const view = contact ? "conversation" : isEmpty ? "welcome" : "unchosen";
  part("app").dataset.view = view;
  for (const id of ["conversation", "welcome", "unchosen"]) part(id).hidden = id !== view;
  renderSidebar(roster, { open, answer: (request) => answerRequest(request, openAdded) });
  if (contact) renderFrame(contact, openAdded);
  // A browser keeps titles in its history, so this one names nobody.
  const unread = roster.contacts.reduce((sum, each) => sum + each.unread, roster.requests.length);
  document.title = unread > 0 ? `(${unread}) AOT` : "AOT";
}

/** @param {string | undefined} name */
function open(name) {
  roster.open = name;
  showTimeline(name);
  composeFor(name);
  markRead();
  render();
  // On a touch screen the keyboard would cover what there is to read.
  if (name !== undefined) part(matchMedia("(pointer: coarse)").matches ? "timeline" : "draft").focus();
}

/** @param {string} typedName */
async function openAdded(typedName) {
  await refresh();
  open(roster.contacts.find(({ name }) => name.toLowerCase() === typedName.trim().toLowerCase())?.name);
}

function markRead() {
  const contact = openContact();
  if (!contact?.unread || document.hidden || !isAtNewest() || !isOpen()) return;
  contact.unread = 0;
  call("POST", route("/api/contact/read", { contact: contact.name })).catch(notifyIfLinked);
}

function readAfresh() {
  showTimeline(roster.open);
  refresh();
}

/** @param {ClientEvent} event */
function onEvent(event) {
  switch (event.event) {
    case "status":
      return showStatus(event.status);
    case "warning":
      return notify(event.text);
    case "stopped":
      return notify(event.reason);
    case "missed":
      return readAfresh();
    case "contacts":
      return refresh();
    case "received":
    case "updated":
    case "deleted":
      if (event.event === "received") announce(event.message);
      changeTimeline(event);
      return refresh();
  }
}

/**
 * For screen readers.
 * @param {Message} message
 */
function announce({ contact, text, file_name }) {
  const words =
    contact === roster.open
      ? `${contact}: ${(text ?? file_name ?? "").slice(0, 500)}`
      : `New message from ${contact}`;
  part("announcer").textContent = words;
}

/** @param {LinkState} state */
function onLink(state) {
  say(part("link-problem"), LINK_PROBLEMS[state]);
  if (state !== "open") return showStatus(undefined);
  say(part("composer-error"), "");
  readAfresh();
}

/** @param {KeyboardEvent} event */
function switchConversation(event) {
  const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  if (!event.altKey || !step || document.querySelector("dialog")) return;
  event.preventDefault();
  const names = [...part("contacts").querySelectorAll("button")].map(({ dataset }) => dataset.contact);
  const next = names[Math.max(0, names.indexOf(roster.open) + step)];
  if (next !== undefined) open(next);
}

part("add").onclick = () => chooseHowToAdd(openAdded);
part("first-invite").onclick = () => makeInvite(openAdded);
part("first-paste").onclick = () => pasteCode(openAdded);
part("status").onclick = openStatusPanel;
part("search").oninput = render;
part("back").onclick = () => {
  open(undefined);
  part("contacts").querySelector("button")?.focus();
};
whenAtNewest(markRead);
addEventListener("keydown", switchConversation);
addEventListener("unhandledrejection", (event) => notify(event.reason));
document.addEventListener("visibilitychange", markRead);
follow("/api/events?status=true", onEvent, onLink);
