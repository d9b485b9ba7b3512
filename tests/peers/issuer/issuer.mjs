// A real OpenID Connect issuer on loopback: issuer.mjs CERTIFICATE KEY PATH.
// It prints its URL and then each request. Beside its own routes, /rotate replaces its keys,
// and /sign signs any claims with them.

import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { json } from "node:stream/consumers";

import { CompactSign, importJWK } from "jose";
import Provider from "oidc-provider";

const [certificate, key, path] = process.argv.slice(2);
const server = createServer({ cert: readFileSync(certificate), key: readFileSync(key) });
await once(server.listen(0, "127.0.0.1"), "listening");
const url = `https://localhost:${server.address().port}${path}`;

function newKey(type, options) {
  const { privateKey } = generateKeyPairSync(type, options);
  return { ...privateKey.export({ format: "jwk" }), kid: randomUUID() };
}

function newProvider() {
  const keys = {
    RS: newKey("rsa", { modulusLength: 2048 }),
    ES256: newKey("ec", { namedCurve: "P-256" }),
    ES384: newKey("ec", { namedCurve: "P-384" }),
  };
  const client = (client_id, grant_types, more) => ({ client_id, grant_types, response_types: [], ...more });
  const provider = new Provider(url, {
    jwks: { keys: Object.values(keys) },
    clients: [
      client("RS256", ["client_credentials"], { client_secret: "secret" }),
      client("ES256", ["client_credentials"], { client_secret: "secret" }),
      client("terminal", ["urn:ietf:params:oauth:grant-type:device_code", "refresh_token"], {
        token_endpoint_auth_method: "none",
      }),
    ],
    extraTokenClaims: () => ({ "wlcg.ver": "1.0", "wlcg.groups": ["/lab", "/lab/ops"] }),
    features: {
      clientCredentials: { enabled: true },
      deviceFlow: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, audience, { clientId }) => ({
          audience,
          scope: "",
          accessTokenFormat: "jwt",
          jwt: { sign: { alg: clientId === "ES256" ? "ES256" : "RS256" } },
        }),
      },
    },
  });
  return { keys, answer: provider.callback() };
}

async function sign({ header, claims }) {
  const jwk = current.keys[header.alg] ?? current.keys.RS;
  const payload = typeof claims === "string" ? claims : JSON.stringify(claims);
  return new CompactSign(new TextEncoder().encode(payload))
    .setProtectedHeader({ kid: jwk.kid, ...header })
    .sign(await importJWK(jwk, header.alg), { crit: { unknown: true } });
}

let current = newProvider();
server.on("request", async (request, response) => {
  console.log(request.method, request.url);
  if (request.url === "/rotate") {
    current = newProvider();
    response.end();
  } else if (request.url === "/sign") {
    response.end(await sign(await json(request)));
  } else {
    request.originalUrl = request.url;
    request.url = request.url.replace(path.replace(/\/$/, ""), "");
    current.answer(request, response);
  }
});
console.log(`serving ${url} now`);
