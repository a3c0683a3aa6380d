// A real OpenID Connect provider, for tests/system/oidc.rs. Typing an account's name signs it in.

import { generateKeyPairSync, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";
import { setting } from "./lab.js";

/** @import { IncomingMessage, ServerResponse } from "node:http" */

const issuer = new URL(setting("OIDC_ISSUER"));
const secret = process.env.OIDC_CLIENT_SECRET;
const algorithm = process.env.ALGORITHM === "ES256" ? "ES256" : "RS256";
// Every start has a new key, so a restart is a rotation.
const { privateKey } =
  algorithm === "ES256"
    ? generateKeyPairSync("ec", { namedCurve: "P-256" })
    : generateKeyPairSync("rsa", { modulusLength: 2048 });

const provider = new Provider(setting("OIDC_ISSUER"), {
  clients: [
    {
      client_id: setting("OIDC_CLIENT_ID"),
      client_secret: secret,
      token_endpoint_auth_method: secret ? "client_secret_basic" : "none",
      id_token_signed_response_alg: algorithm,
      redirect_uris: [setting("REDIRECT_URI")],
    },
  ],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
  conformIdTokenClaims: process.env.CLAIMS_IN !== "id_token",
  features: { devInteractions: { enabled: false }, userinfo: { enabled: process.env.CLAIMS_IN !== "id_token" } },
  // Read each time, since tests change an account between sign-ins.
  findAccount: (_context, sub) => ({
    accountId: sub,
    claims: () => ({ ...JSON.parse(readFileSync(`${sub}.json`, "utf8")), sub }),
  }),
});
provider.on("grant.error", (_context, error) => console.error("refused a code:", error));
provider.on("server_error", (_context, error) => console.error(error));

/** Stands for the login and consent pages. @param {IncomingMessage} request @param {ServerResponse} response */
async function logIn(request, response) {
  const { uid, params } = await provider.interactionDetails(request, response);
  if (request.method === "GET") {
    response.setHeader("Content-Type", "text/html");
    response.end(`<!doctype html><title>Provider</title><link rel="icon" href="data:,">
      <form method="post" action="/interaction/${uid}">
      <label>Account <input name="account"></label><button>Log in</button></form>`);
    return;
  }
  const accountId = new URLSearchParams(await text(request)).get("account");
  if (!accountId) return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId, clientId: String(params.client_id) });
  grant.addOIDCScope(String(params.scope));
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

const protocol = provider.callback();
const identity = { cert: readFileSync(setting("TLS_CERT")), key: readFileSync(setting("TLS_KEY")) };
createServer(identity, (request, response) =>
  (request.url?.startsWith("/interaction/") ? logIn : protocol)(request, response),
).listen(443, issuer.hostname, () => console.log("listening"));
