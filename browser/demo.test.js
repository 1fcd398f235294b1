// `aot demo`: two paired chat pages, and the view of the network between them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { launch, openPage, startChromium } from "./harness.js";

test("a message between the demo's pages shows in its network view", async (context) => {
  const demo = await launch(["demo"], 3);
  context.after(() => demo.stop());
  const browser = await startChromium();
  context.after(() => browser.close());
  const urls = Object.fromEntries(demo.lines.slice(0, 3).map((line) => line.split(/ +/)));
  const view = await openPage(browser, urls.Network, { reducedMotion: "reduce" });
  const [alice, bob] = [await openPage(browser, urls.Alice), await openPage(browser, urls.Bob)];

  await alice.locator(".contact").click();
  await alice.getByLabel("Message", { exact: true }).fill("Seen from above");
  await alice.keyboard.press("Enter");
  await Promise.all([
    view
      .locator("#lanes li", { hasText: "Bob" })
      .getByText(/^[1-9]\d* with mail/)
      .waitFor(),
    bob.locator(".contact", { hasText: "Seen from above" }).waitFor(),
  ]);
  await view.getByText(/everyone sends by entry-\d and mix-\d/).waitFor();
  await view.locator("#entries .slot.taken").first().waitFor();
  await view.locator("#boards code").first().waitFor();
  await view.locator("#boards .active").first().waitFor();
  await view.getByRole("button", { name: "Pause" }).click();
  const roles = (await view.locator("#boards .card > small").allTextContents()).map(
    (text) => text.split(" ")[0],
  );
  assert.deepEqual(roles.sort(), ["active", "active", "passive", "passive", "passive"]);

  await view.getByLabel("Mark real mail").uncheck();
  const colours = await view
    .locator("#lanes path")
    .evaluateAll((paths) => paths.map((path) => getComputedStyle(path).stroke));
  assert.equal(new Set(colours).size, 1);

  await demo.stop();
  await view.getByText("This demo has stopped").waitFor();
  assert.deepEqual(
    [view, alice, bob].flatMap((page) => page.problems),
    [],
  );
});
