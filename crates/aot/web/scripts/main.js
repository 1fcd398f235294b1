// The chat page: follows the client's events, and keeps the parts of the page in step with them.

import { chooseWhatToAdd } from "./adding.js";
import { call, follow, isOpen, route } from "./api.js";
import { composeFor, dropDraft, hasDraft } from "./composer.js";
import { renderFrame } from "./conversation.js";
import { notify, notifyIfLinked } from "./dialog.js";
import { part, say } from "./dom.js";
import { answerInvitation } from "./groups.js";
import { leaveIfBehindDoor } from "./leaving.js";
import { refreshMembers } from "./members.js";
import { answerRequest, makeInvite, pasteCode } from "./pairing.js";
import { loadPreviews, renderSidebar } from "./sidebar.js";
import { canWrite } from "./standing.js";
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
/** A burst of events costs one reading of the roster in this time. */
const REFRESH_GAP_MS = 100;

const roster = {
  /** @type {Conversation[]} */
  conversations: [],
  /** @type {(ContactRequest | GroupRequest)[]} */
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
  const [contacts, groups, channels, requests, invitations] = await Promise.all([
    /** @type {Promise<Contact[]>} */ (call("GET", "/api/contacts")),
    /** @type {Promise<Group[]>} */ (call("GET", "/api/groups")),
    /** @type {Promise<Channel[]>} */ (call("GET", "/api/channels")),
    /** @type {Promise<ContactRequest[]>} */ (call("GET", "/api/requests")),
    /** @type {Promise<GroupRequest[]>} */ (call("GET", "/api/group-requests")),
  ]);
  const conversations = [
    ...contacts.map((contact) => /** @type {const} */ ({ ...contact, kind: "contact" })),
    ...groups.map((group) => /** @type {const} */ ({ ...group, kind: "group" })),
    ...channels.map((channel) => /** @type {const} */ ({ ...channel, kind: "channel" })),
  ];
  await loadPreviews(conversations);
  const names = new Set(conversations.map(({ name }) => name));
  roster.conversations.filter(({ name }) => !names.has(name)).forEach(({ name }) => dropDraft(name));
  Object.assign(roster, { conversations, requests: [...requests, ...invitations] });
  if (roster.open !== undefined && !names.has(roster.open)) open(undefined);
  markRead();
  render();
}

const openConversation = () => roster.conversations.find(({ name }) => name === roster.open);

/** @param {ContactRequest | GroupRequest} request */
const answer = (request) =>
  "from" in request ? answerInvitation(request, openAdded) : answerRequest(request, openAdded);

function render() {
  const conversation = openConversation();
  const isEmpty = roster.conversations.length + roster.requests.length === 0;
  const view = conversation ? "conversation" : isEmpty ? "welcome" : "unchosen";
  part("app").dataset.view = view;
  for (const id of ["conversation", "welcome", "unchosen"]) part(id).hidden = id !== view;
  renderSidebar(roster, { open, answer });
  if (conversation) {
    renderFrame(conversation, openAdded);
    // A draft outlasts the end of its group, so that it can still be copied.
    part("composer").hidden = !canWrite(conversation) && !hasDraft(conversation.name);
  }
  // A browser keeps titles in its history, so this one names nobody.
  const unread = roster.conversations.reduce((sum, each) => sum + each.unread, roster.requests.length);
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
  const isForReading = matchMedia("(pointer: coarse)").matches || part("composer").hidden;
  if (name !== undefined) part(isForReading ? "timeline" : "draft").focus();
}

/** @param {string} typedName */
async function openAdded(typedName) {
  /** @type {{ name: string }} */
  const { name } = await call("GET", route("/api/conversation", { contact: typedName }));
  await refresh();
  open(name);
}

function markRead() {
  const conversation = openConversation();
  if (!conversation?.unread || document.hidden || !isAtNewest() || !isOpen()) return;
  conversation.unread = 0;
  call("POST", route("/api/contact/read", { contact: conversation.name })).catch(notifyIfLinked);
}

function readAfresh() {
  showTimeline(roster.open);
  refreshMembers();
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
      refreshMembers();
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
function announce({ contact, author, text, file_name }) {
  const words =
    contact === roster.open
      ? `${author ?? contact}: ${(text ?? file_name ?? "").slice(0, 500)}`
      : `New message from ${contact}`;
  part("announcer").textContent = words;
}

/** @param {LinkState} state */
function onLink(state) {
  say(part("link-problem"), LINK_PROBLEMS[state]);
  if (state !== "open") {
    showStatus(undefined);
    return leaveIfBehindDoor();
  }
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

part("add").onclick = () => chooseWhatToAdd(openAdded);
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
