// Writing. Drafts live in this tab's memory only: the profile is encrypted, and a browser's storage is not.

import { call, isOpen, request, route } from "./api.js";
import { notify } from "./dialog.js";
import { fill, find, icon, iconButton, isolated, make, part, say } from "./dom.js";
import { sentence, size } from "./format.js";
import { goToNewest } from "./timeline.js";

/**
 * @typedef {object} Draft
 * @property {string} contact
 * @property {string} text
 * @property {File[]} files
 * @property {(string | File)[]} leaving What the user has sent, until the client has stored it.
 */

const MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
const MAX_FILES = 20;
const COMPOSING_KEY_CODE = 229;

const box = find("draft", HTMLTextAreaElement);
const picker = find("picker", HTMLInputElement);
const error = part("composer-error");

/** @type {Map<string, Draft>} */
const drafts = new Map();
/** @type {Draft | undefined} */
let current;

/** @param {string} contact */
export function hasDraft(contact) {
  const draft = drafts.get(contact);
  return Boolean(draft && (draft.text.trim() || draft.files.length || draft.leaving.length));
}

/** @param {string | undefined} contact */
export function composeFor(contact) {
  current =
    contact === undefined
      ? undefined
      : (drafts.get(contact) ?? { contact, text: "", files: [], leaving: [] });
  if (current) drafts.set(current.contact, current);
  say(error, "");
  render();
}

/** @param {string} contact */
export function dropDraft(contact) {
  drafts.delete(contact);
}

/** For browsers that cannot size a box to its content. */
function fitBox() {
  if (CSS.supports("field-sizing", "content") || !box.offsetParent) return;
  box.style.height = "auto";
  box.style.height = `${box.scrollHeight}px`;
}

function render() {
  const { text = "", files = [] } = current ?? {};
  if (box.value !== text) box.value = text;
  fitBox();
  const chip = (/** @type {File} */ file) => {
    const remove = iconButton("close", `Remove ${file.name}`, () => {
      files.splice(files.indexOf(file), 1);
      render();
      box.focus();
    });
    return make("li", {}, icon("file"), isolated(file.name), make("small", {}, size(file.size)), remove);
  };
  fill(part("attachments"), ...files.map(chip));
}

/** @param {FileList | null | undefined} files */
function attach(files) {
  if (!current || !files || part("composer").hidden) return;
  const refusals = new Set();
  for (const file of files) {
    if (file.size > MAX_MESSAGE_BYTES) {
      refusals.add(
        `“${file.name}” is too large: it has ${file.size.toLocaleString()} bytes, and a file can have 4 MiB (${MAX_MESSAGE_BYTES.toLocaleString()}). Split or compress it.`,
      );
    } else if (current.files.length >= MAX_FILES) {
      refusals.add(`You can attach ${MAX_FILES} files at a time. Send these, then attach the rest.`);
    } else {
      current.files.push(file);
    }
  }
  say(error, [...refusals].slice(0, 3).join(" "));
  render();
  box.focus();
}

/**
 * @param {string} contact
 * @param {string | File} item
 */
async function store(contact, item) {
  if (typeof item === "string") return call("POST", route("/api/messages", { contact }), { text: item });
  const bytes = await item.arrayBuffer().catch(() => {
    throw new Error(`“${item.name}” cannot be read, or is a folder; remove it and attach it again`);
  });
  return request("POST", route("/api/files", { contact, name: item.name }), bytes);
}

/**
 * One at a time, to keep their order. After a failure, all that is left goes back into the draft.
 * @param {Draft} draft
 */
async function storeLeaving(draft) {
  try {
    for (let item = draft.leaving[0]; item; item = draft.leaving[0]) {
      await store(draft.contact, item);
      draft.leaving.shift();
    }
  } catch (problem) {
    const left = draft.leaving.splice(0);
    draft.text = [...left.filter((item) => typeof item === "string"), draft.text].filter(Boolean).join("\n");
    draft.files.unshift(...left.filter((item) => item instanceof File));
    render();
    const text = `${sentence(problem)} Your draft is kept.`;
    if (draft === current) say(error, text);
    else notify(text);
  }
}

function submit() {
  if (!current) return;
  const isStoring = current.leaving.length > 0;
  current.leaving.push(...(current.text.trim() ? [current.text] : []), ...current.files.splice(0));
  current.text = "";
  say(error, "");
  render();
  if (isOpen()) goToNewest();
  box.focus();
  if (!isStoring) storeLeaving(current);
}

part("composer").addEventListener("submit", (event) => {
  event.preventDefault();
  submit();
});
box.addEventListener("keydown", (event) => {
  // Safari ends a composition before the Enter that confirms it, which then has only this code to show for it.
  const isComposing = event.isComposing || event.keyCode === COMPOSING_KEY_CODE;
  if (event.key !== "Enter" || event.shiftKey || isComposing) return;
  event.preventDefault();
  submit();
});
box.addEventListener("input", () => {
  if (current) current.text = box.value;
  fitBox();
});
new ResizeObserver(() => requestAnimationFrame(fitBox)).observe(part("conversation"));
box.addEventListener("paste", (event) => {
  if (!event.clipboardData?.types.includes("text/plain")) attach(event.clipboardData?.files);
});
part("attach").addEventListener("click", () => picker.click());
picker.addEventListener("change", () => {
  attach(picker.files);
  picker.value = "";
});
// Left to itself, a browser opens a dropped file in place of this page.
for (const kind of /** @type {const} */ (["dragover", "drop"])) {
  addEventListener(kind, (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    if (kind === "drop") attach(event.dataTransfer.files);
  });
}
addEventListener("beforeunload", (event) => {
  if ([...drafts.keys()].some(hasDraft)) event.preventDefault();
});
