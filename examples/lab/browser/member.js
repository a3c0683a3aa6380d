// A member goes from the form to an open port, then manages networks and a device token.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { command, expectPort, mailedLink, setting } from "./lab.js";
import { hasScript, journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

await journey(async (member) => {
  command("list", "add", "default", "--title", "Films", "--url", "https://films.example.com");
  for (const part of [signIn, networks, deviceToken, signOut]) await part(member);
});

/** @param {Visitor} member */
async function signIn(member) {
  await member.page.goto("/");
  assert.doesNotMatch(await member.page.content(), /tyler/i);
  await member.inspects("front");
  await member.types("Email address", setting("MEMBER"));
  await member.presses("Email me a link");
  await member.sees("Check your email");
  await member.inspects("sent");

  await member.page.goto(await mailedLink());
  await member.sees(setting("VISITOR_V4"));
  await member.inspects("confirm");
  await expectPort("V4", "dropped");
  await member.presses("Authorize");
  await member.uses(member.page.getByText("Details"));
  await member.sees("IPv4 only");
  await member.uses(member.page.getByText("Details"));
  await member.seesPortOpen();
  await member.sees(hasScript ? /can now reach Films, until \w+ \w+/ : "can now reach Films, for 90 days.");
  await member.page.getByRole("link", { name: "Films" }).waitFor();
  await expectPort("V4", "answered");
  await expectPort("V6", "dropped");
  await member.inspects("authorized");
}

/** @param {Visitor} member */
async function networks(member) {
  const label = "<b>Gran's</b> flat";
  await member.page.goto("/me");
  await member.sees("This network", member.row(setting("VISITOR_V4")));
  await member.uses(member.page.getByText("Give it a name"));
  await member.types(/^Name$/, label);
  await member.inspects("me-labelling");
  await member.presses("Save");
  await member.presses("Renew", member.row(label));
  await member.sees(`Renewed ${label}`);
  await member.inspects("me");

  await removeNetwork(member);
  await member.inspects("me-empty");
  await member.presses("Authorize this network");
  await expectPort("V4", "answered");
  await member.page.goto("/me");
  await removeNetwork(member);
}

/** @param {Visitor} member */
async function removeNetwork(member) {
  await member.presses("Remove", member.row(setting("VISITOR_V4")));
  await member.presses("Remove");
  await expectPort("V4", "dropped");
}

/** @param {Visitor} member */
async function deviceToken(member) {
  await member.uses(member.page.getByText("Does your address keep changing?"));
  await member.types("Device name", "Router");
  await member.presses("Create token");
  await member.inspects("device");
  for (const summary of await member.page.locator("main summary").all()) await summary.click();
  await member.inspects("device-routers");
  const line = await member.page.locator("pre.secret").innerText();
  execSync(line, { stdio: "pipe" });
  await expectPort("V4", "answered");
  await member.follows("Done");
  await member.sees(`keeps ${setting("VISITOR_V4")}`);
  await member.inspects("me-device");
  await member.presses("Revoke Router");
  await member.presses("Revoke");
  assert.throws(() => execSync(line, { stdio: "pipe" }), /error: 401/);
}

/** @param {Visitor} member */
async function signOut(member) {
  await member.presses("Sign out");
  await member.page.goto("/");
  await member.sees("Email me a link");
  assert.equal(await member.page.getByText("You are signed in").count(), 0);
  const link = await mailedLink();
  await member.refused(410, () => member.page.goto(link));
  await member.inspects("used-link");
}
