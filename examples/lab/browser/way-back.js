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
  /** What the page makes of five past one at night, on this day or else tomorrow. @param {string} [day] */
  const shown = (day) =>
    page.evaluate(async (day) => {
      const [element, time] = [document.createElement("time"), new Date(day ?? Date.now() + 86_400_000)];
      element.dateTime = new Date(time.setHours(1, 5)).toISOString();
      element.dataset.as = "%s";
      await document.body.appendChild(element);
      return element.textContent ?? "";
    }, day);
  assert.equal(await shown("2099-01-01T12:00"), "1er janvier 2099");
  assert.equal(await shown("2099-01-21T12:00"), "21 janvier 2099");
  await member.presses("Español");
  assert.doesNotMatch(await shown(), /las 1:05/);
  await member.presses("English");
  await member.presses("Authorize");
  await Promise.all([page.waitForURL(wanted), member.uses(page.locator(`main a[href="${wanted}"]`))]);
  await member.sees("films");
  await page.goBack();
  await member.sees("Go on to the page you wanted");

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
