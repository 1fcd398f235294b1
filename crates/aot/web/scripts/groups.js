// Making a group, and answering an invitation to one.

import { call } from "./api.js";
import { closeDialog, field, form, openDialog } from "./dialog.js";
import { isolated, make } from "./dom.js";

const caution = () =>
  make(
    "p",
    { className: "caution" },
    "Each member can learn about you what a contact can, even one whom you do not know.",
  );

/** @param {HTMLInputElement} input */
const ownNameField = (input) => field("Your name in the group", input, "Every member sees it.");

/** @param {OnAdded} onAdded */
export function makeGroup(onAdded) {
  const [name, ownName] = [make("input", { dir: "auto" }), make("input", { dir: "auto" })];
  async function run() {
    await call("POST", "/api/groups", { name: name.value, as: ownName.value });
    closeDialog();
    await onAdded(name.value);
  }
  const content = [
    make("p", {}, "You will be its admin: only you can invite and remove members. It can have up to 50."),
    field("Group name", name, "Those whom you invite see it."),
    ownNameField(ownName),
    caution(),
  ];
  openDialog("Make a group", form(content, { label: "Make group", look: "primary", run }));
}

/**
 * @param {GroupRequest} request
 * @param {OnAdded} onAdded
 */
export function answerInvitation({ id, from, title, admin_name }, onAdded) {
  const path = `/api/group-requests/${id}`;
  const [name, ownName] = [make("input", { dir: "auto", value: title }), make("input", { dir: "auto" })];
  async function join() {
    await call("POST", path, { name: name.value, as: ownName.value });
    closeDialog();
    await onAdded(name.value);
  }
  const content = [
    make(
      "p",
      {},
      isolated(from),
      " invites you to “",
      isolated(title),
      "”, and is its admin under the name “",
      isolated(admin_name),
      "”.",
    ),
    ownNameField(ownName),
    field("Group name", name, "Only you see this name."),
    caution(),
  ];
  const refuse = () => call("DELETE", path).then(closeDialog);
  openDialog(
    "Group invitation",
    form(content, { label: "Join", look: "primary", run: join }, { label: "Refuse", run: refuse }),
  );
}
