// The server has a name for each address family, so one confirmation opens both.

import { expectPort, mailedLink, setting } from "./lab.js";
import { hasScript, journey } from "./visitor.js";

await journey(async (member) => {
  await member.page.goto("/");
  await member.types("Email address", setting("MEMBER"));
  await member.presses("Email me a link");
  await member.page.goto(await mailedLink());
  if (hasScript) await member.sees(setting("VISITOR_V6"));
  await member.inspects("confirm-both");
  await expectPort("V6", "dropped");

  await member.presses("Authorize");
  await member.uses(member.page.getByText("Details"));
  await member.sees(setting("VISITOR_V6"));
  await member.seesPortOpen();
  await expectPort("V4", "answered");
  await expectPort("V6", "answered");
  await member.inspects("authorized-both");
});
