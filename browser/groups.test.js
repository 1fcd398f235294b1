// Four people in a group and a channel. Only Alice knows the others. Each step builds on those before it.

import assert from "node:assert/strict";
import { after, afterEach, before, test } from "node:test";
import { openPage, startChromium, startNetwork } from "./harness.js";
import {
  alert,
  button,
  contents,
  delivered,
  draft,
  expectErrors,
  message,
  scanQrCode,
  write,
} from "./steps.js";

const HOSTILE = "<img src=x onerror=alert(1)>";
const GROUP = "<b>Book club</b>";

let network, browser, admin, alice, bob, carol, dave;
let pages = [];

const conversation = (page, name) => page.locator(".contact", { has: page.getByText(name, { exact: true }) });
const member = (page, text) => page.locator(".member", { hasText: text });
const link = (page) => page.getByRole("textbox", { name: "Link", exact: true });
const seen = (readers, text) => Promise.all(readers.map((page) => message(page, text).waitFor()));
const summary = (page, text) => page.locator("#peer-state", { hasText: text }).waitFor();

async function choose(page, title) {
  await button(page, "New conversation").click();
  await page.locator(".choice", { hasText: title }).click();
}

async function assertNoMarkup(page) {
  assert.equal(await page.locator("body :is(script, a, b, img:not([src='/icon.svg']))").count(), 0);
}

before(async () => {
  [network, browser] = [await startNetwork(), await startChromium()];
  admin = await network.addUser("Alice");
  const users = [admin];
  for (const name of ["Bob", "Carol", "Dave"]) {
    const user = await network.addUser(name);
    const { invite } = await admin.api("POST", "/api/invites", { name });
    await user.api("POST", "/api/contacts", { name: "Alice", code: invite });
    users.push(user);
  }
  pages = await Promise.all(users.map(({ url }) => openPage(browser, url)));
  [alice, bob, carol, dave] = pages;
  for (const name of ["Bob", "Carol", "Dave"]) {
    await conversation(alice, name).getByText("No messages yet").waitFor();
  }
});

afterEach(() =>
  assert.deepEqual(
    pages.flatMap((page) => page.problems.splice(0)),
    [],
  ),
);

after(async () => {
  await browser?.close();
  await network?.stop();
});

test("four people form a group, and a hostile name stays text", async () => {
  await choose(alice, "Make a group");
  await alice.getByText("Each member can learn about you what a contact can").waitFor();
  await alice.getByLabel("Group name").fill(GROUP);
  await alice.getByLabel("Your name in the group").fill("Alice");
  await alice.keyboard.press("Enter");
  await button(alice, "Invite contacts").click();
  for (const name of ["Bob", "Carol", "Dave"]) {
    await alice.getByLabel("Invite a contact").selectOption(name);
    await button(alice, "Invite").click();
    await member(alice, `Your contact ${name}`).waitFor();
  }

  const join = async (page, name) => {
    await page.getByRole("button", { name: "Group invitation" }).click();
    await page.getByText("Each member can learn about you what a contact can").waitFor();
    assert.equal(await page.getByLabel("Group name").inputValue(), GROUP);
    await assertNoMarkup(page);
    await page.getByLabel("Your name in the group").fill(name);
    await page.keyboard.press("Enter");
  };
  await Promise.all([join(bob, "Bob"), join(carol, "Carol"), join(dave, HOSTILE)]);
  await Promise.all(pages.map((page) => summary(page, "Group of 4 members")));
  await member(alice, HOSTILE).getByText("Your contact Dave").waitFor();
  await assertNoMarkup(alice);
  await button(alice, "Done").click();

  await button(bob, "Members and details").click();
  await member(bob, HOSTILE).waitFor();
  assert.equal(
    await bob
      .locator("dialog")
      .getByRole("button", { name: /Invite|Remove/ })
      .count(),
    0,
  );
  await assertNoMarkup(bob);
  await bob.keyboard.press("Escape");

  await write(alice, "Welcome");
  await seen([bob, carol, dave], "Welcome");
  await delivered(alice, "Welcome");
});

test("the others chat while the admin is stopped, and each run shows its author", async () => {
  await alice.goto("about:blank");
  await admin.stop();
  await write(bob, "First word");
  await write(bob, "Second word");
  await seen([carol, dave], "Second word");
  await write(dave, "Third word");
  await seen([bob, carol], "Third word");
  assert.deepEqual(await contents(carol), ["Welcome", "First word", "Second word", "Third word"]);
  assert.deepEqual(await carol.locator(".author").allTextContents(), ["Alice", "Bob", HOSTILE]);
  await conversation(carol, GROUP).getByText(`${HOSTILE}: Third word`).waitFor();
  await assertNoMarkup(carol);
  await message(bob, "Second word").getByText("Stored by 2 members").waitFor();

  await admin.start();
  await alice.goto(String(admin.url));
  await conversation(alice, GROUP).click();
  await seen([alice], "Third word");
  await delivered(bob, "Second word");
});

test("a removed member keeps only the history, and can erase it", async () => {
  await button(alice, "Members and details").click();
  await button(alice, `Remove ${HOSTILE}`).click();
  await button(alice, "Remove").click();
  await summary(dave, "Ended");
  assert.equal(await draft(dave).isVisible(), false);
  assert.deepEqual(await contents(dave), ["Welcome", "First word", "Second word", "Third word"]);
  await button(dave, "Members and details").click();
  await button(dave, "Erase group").click();
  await button(dave, "Erase").click();
  await conversation(dave, GROUP).waitFor({ state: "detached" });
});

test("a channel is made, a bad link is explained, and a pasted link leads to its posts", async () => {
  await choose(carol, "Make a channel");
  await carol.getByText("You are hidden only as well as from a contact").waitFor();
  await carol.getByLabel("Channel name").fill("My news");
  await carol.keyboard.press("Enter");
  const code = await link(carol).inputValue();
  assert.equal(await scanQrCode(carol), code.toUpperCase());
  await button(carol, "Done").click();
  await write(carol, "Earlier post");
  await message(carol, "Earlier post").getByText("Posted", { exact: true }).waitFor();

  await choose(dave, "Follow a channel");
  await dave.getByLabel("Channel name").fill("News");
  await link(dave).fill(code.slice(0, 50));
  await button(dave, "Follow").click();
  await alert(dave, /link is cut short/);
  assert.equal(await link(dave).inputValue(), code.slice(0, 50));
  expectErrors(dave, /status of 400/);
  await dave.keyboard.press("Escape");

  await choose(dave, "Paste an invite or address");
  await dave.getByLabel("Their name").fill("News");
  await dave.getByRole("textbox", { name: "Invite or address" }).fill(code.toUpperCase());
  await button(dave, "Add contact").click();
  await button(dave, "Follow").click();
  await summary(dave, "A channel that you follow");
  assert.equal(await draft(dave).isVisible(), false);
  await write(carol, "Later post");
  await seen([dave], "Later post");
  await seen([dave], "Earlier post");
  assert.deepEqual(await contents(dave), ["Earlier post", "Later post"]);

  await button(dave, "Link and details").click();
  assert.equal(await link(dave).inputValue(), code);
  await button(dave, "Stop following").click();
  await button(dave, "Erase").click();
  await conversation(dave, "News").waitFor({ state: "detached" });
});
