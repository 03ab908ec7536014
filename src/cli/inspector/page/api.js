// The inspector's JSON routes. view.rs has the same types.

/**
 * @typedef {object} Summary
 * @property {number} id
 * @property {string} startedAt
 * @property {string} method
 * @property {string} target The path and query.
 * @property {boolean} websocket
 * @property {number | null} replayOf
 * @property {number | null} status
 * @property {number | null} waitedMs Until the response's headers.
 * @property {number | null} durationMs Null while the response goes on.
 * @property {number} requestBytes
 * @property {number} responseBytes
 * @property {string | null} failure
 * @property {boolean} cutOff The response began, and did not end.
 * @property {boolean} uploadCutOff The exchange is over, and the request's body did not arrive whole.
 */

/**
 * A request or a response. Its body is in either `text` or `base64`.
 * @typedef {object} Part
 * @property {[string, string][]} headers
 * @property {string} [text]
 * @property {string} [base64]
 * @property {string | null} decodedFrom
 * @property {string | null} charset Null for UTF-8.
 * @property {boolean} truncated
 * @property {string | null} fault
 * @property {Field[]} fields Those of a multipart form.
 * @property {boolean} hasMoreFields
 */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string | null} fileName
 * @property {string | null} text
 * @property {number} bytes
 * @property {boolean} truncated
 * @property {boolean} ended
 */

/**
 * @typedef {Summary & {
 *   reason: string | null, request: Part, response: Part, unrepeatable: string | null, curl: string | null
 * }} Detail
 * @typedef {{method?: string, target?: string, headers?: [string, string][], body?: string}} Edits
 * @typedef {{url: string | null, target: string, online: boolean, down: string[]}} Tunnel
 * @typedef {{run: string, id: number}} Reference Each run of the command numbers its requests from 1.
 * @typedef {{run: string, revision: number}} Seen
 */

/** An answer of the command's, which is therefore still running. */
export class Refusal extends Error {}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 */
async function call(path, options) {
  const reply = await fetch(`/api/${path}`, { signal: AbortSignal.timeout(10_000), ...options });
  if (!reply.ok) throw new Refusal(await reply.text());
  return reply.status === 204 ? null : reply.json();
}

/** @returns {Promise<Tunnel>} */
export const tunnel = () => call("tunnel");

/**
 * Has the command look whether its apps still listen.
 * @returns {Promise<null>}
 */
export const probe = () => call("probe", { method: "POST" });

/**
 * @param {Seen | null} seen
 * @param {string} filter
 * @returns {Promise<Seen & {total: number, requests: Summary[]} | null>} Null if nothing changed since `seen`.
 */
export const list = (seen, filter) =>
  call(`requests?filter=${encodeURIComponent(filter)}${seen ? `&run=${seen.run}&revision=${seen.revision}` : ""}`);

/**
 * @param {Reference} request
 * @returns {Promise<Detail>}
 */
export const detail = ({ run, id }) => call(`requests/${id}?run=${run}`);

/**
 * @param {Reference} request
 * @param {string} side
 */
export const bodyUrl = ({ run, id }, side) => `/api/requests/${id}/${side}/body?run=${run}`;

/** @returns {Promise<null>} */
export const clear = () => call("requests", { method: "DELETE" });

/**
 * @param {Reference} request
 * @param {Edits} edits
 * @returns {Promise<{id: number}>}
 */
export const replay = ({ run, id }, edits) =>
  call(`requests/${id}/replay?run=${run}`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(edits),
  });
