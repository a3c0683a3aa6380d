// A proxy turns a browser away. Its member changes the language on the way, and ends on the page that they wanted.

import assert from "node:assert/strict";
import { command, mailedLink, setting } from "./lab.js";
import { journey } from "./visitor.js";

await journey(async (member) => {
  const { page } = member;
  const [site, overIpv6] = ["V4", "V6"].map((family) => `https://${setting(`SERVER_${family}`)}`);
  const wanted = `${site}/watch?film=7&at=1`;
  member.origins.push(site, overIpv6);

  await page.goto(wanted);
  await member.types("Email address", setting("MEMBER"));
  await member.presses("Email me a link");
  const link = await mailedLink();
  await page.goto(link);
  await member.presses("Français");
  assert.equal(page.url(), link);
  assert.equal(await page.locator("html").getAttribute("lang"), "fr");
  await member.inspects("language-switch");
  await member.presses("English");
  await member.presses("Authorize");
  await Promise.all([page.waitForURL(wanted), member.uses(page.locator(`main a[href="${wanted}"]`))]);
  await member.sees("films");

  await page.goto("/me");
  await member.presses("Deutsch");
  await member.inspects("language-switch-home");
  await page.goto("/back");
  await member.inspects("way-back-in");
  await member.refused(403, () => page.goto(overIpv6));
  await member.sees(setting("VISITOR_V6"));
  await member.inspects("way-back-other-address");
  command("list", "add", "default", "--no-members");
  await member.refused(403, () => page.goto(wanted));
  await member.sees("nicht freigegeben");
  await member.inspects("way-back-not-yours");
});
