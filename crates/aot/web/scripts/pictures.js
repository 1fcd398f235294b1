// Pictures in the conversation. The browser decodes only what the client has drawn afresh, never a sender's bytes.

import { request } from "./api.js";
import { closeDialog, form, openDialog } from "./dialog.js";
import { fill, icon, make, part } from "./dom.js";
import { offerDownload } from "./downloads.js";
import { whenErased } from "./erasure.js";
import { sentence } from "./format.js";

/**
 * @typedef {object} Picture
 * @property {Message} message
 * @property {HTMLButtonElement} frame Its height is fixed, so that loading moves no other message.
 * @property {boolean} isWanted
 * @property {boolean} isInView
 * @property {{ blob: Blob, url: string }} [loaded]
 */

/** Beyond so many, those that are not in the document are let go. */
const MAX_KEPT = 100;

/** @type {Map<number, Picture>} By message id. */
const pictures = new Map();
/** @type {{ picture: Picture, attempt: AbortController } | undefined} One at a time, for a slow link's sake. */
let loading;
/** @type {{ id: number, image: HTMLElement } | undefined} */
let enlarged;

const watcher = new IntersectionObserver(
  (changes) => {
    for (const { target, isIntersecting } of changes) {
      const picture = [...pictures.values()].find(({ frame }) => frame === target);
      if (picture) picture.isInView = isIntersecting;
    }
    loadNext();
  },
  { root: part("timeline"), rootMargin: "200px" },
);

/** @param {string} words */
const placeholder = (words) => make("span", { className: "absent" }, icon("picture"), words);

/** @param {Message} message */
export function pictureOf(message) {
  if (message.state === "receiving")
    return make("div", { className: "picture" }, placeholder("A picture is arriving"));
  return (pictures.get(message.id) ?? add(message)).frame;
}

/** @param {Message} message */
function add(message) {
  const frame = make("button", { className: "picture" });
  /** @type {Picture} */
  const picture = { message, frame, isWanted: false, isInView: false };
  frame.onclick = () => (picture.loaded ? enlarge(message, picture.loaded) : want(picture));
  pictures.set(message.id, picture);
  watcher.observe(frame);
  const mayBeFromStranger = message.incoming && (message.group ?? message.channel) !== undefined;
  if (mayBeFromStranger) fill(frame, placeholder("Show picture"));
  else want(picture);
  return picture;
}

/** @param {Picture} picture */
function want(picture) {
  picture.isWanted = true;
  fill(picture.frame, placeholder("Loading the picture"));
  loadNext();
}

async function loadNext() {
  const due = [...pictures.values()].filter(({ isWanted, isInView }) => isWanted && isInView);
  const [picture] = due.sort((a, b) => b.message.order - a.message.order);
  if (picture && loading && !loading.picture.frame.isConnected) loading.attempt.abort();
  if (!picture || loading) return;
  const { signal } = (loading = { picture, attempt: new AbortController() }).attempt;
  try {
    const response = await request("GET", `/api/messages/${picture.message.id}/picture`, undefined, signal);
    const blob = new Blob([await response.blob()], { type: "image/jpeg" });
    signal.throwIfAborted();
    picture.loaded = { blob, url: URL.createObjectURL(blob) };
    fill(picture.frame, make("img", { src: picture.loaded.url, alt: "Picture" }));
  } catch (problem) {
    if (!signal.aborted) fill(picture.frame, make("span", { className: "absent error" }, sentence(problem)));
  }
  picture.isWanted = signal.aborted;
  loading = undefined;
  for (const [id, { frame }] of pictures) {
    if (pictures.size > MAX_KEPT && !frame.isConnected) drop(id);
  }
  loadNext();
}

/**
 * @param {Message} message
 * @param {{ blob: Blob, url: string }} loaded
 */
function enlarge({ id }, { blob, url }) {
  enlarged = { id, image: make("img", { className: "enlarged", src: url, alt: "Picture" }) };
  const save = { label: "Save", run: () => offerDownload(blob, `picture-${id}.jpg`, id) };
  const hint = "A saved copy is not encrypted, and stays when the message goes.";
  openDialog("Picture", enlarged.image, form([make("p", { className: "hint" }, hint)], save));
}

/** @param {number} id */
function drop(id) {
  const picture = pictures.get(id);
  if (!picture) return;
  pictures.delete(id);
  watcher.unobserve(picture.frame);
  fill(picture.frame);
  if (loading?.picture === picture) loading.attempt.abort();
  if (picture.loaded) URL.revokeObjectURL(picture.loaded.url);
  if (enlarged?.id !== id) return;
  if (enlarged.image.isConnected) closeDialog();
  enlarged = undefined;
}

whenErased(drop, () => [...pictures.keys()].forEach(drop));
