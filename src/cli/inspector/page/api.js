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
 */

/**
 * A request or a response. Its body is in either `text` or `base64`.
 * @typedef {object} Part
 * @property {[string, string][]} headers
 * @property {string} [text]
 * @property {string} [base64]
 * @property {string | null} decodedFrom
 * @property {boolean} truncated
 */

/**
 * @typedef {Summary & {
 *   reason: string | null, request: Part, response: Part, unrepeatable: string | null, curl: string | null
 * }} Detail
 * @typedef {{method?: string, target?: string, headers?: [string, string][], body?: string}} Edits
 * @typedef {{url: string | null, target: string, online: boolean}} Tunnel
 */

/**
 * @param {string} path
 * @param {RequestInit} [options]
 */
async function call(path, options) {
  const reply = await fetch(`/api/${path}`, { signal: AbortSignal.timeout(10_000), ...options });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.status === 204 ? null : reply.json();
}

/** @returns {Promise<Tunnel>} */
export const tunnel = () => call("tunnel");

/**
 * @param {number | null} seen
 * @param {string} filter
 * @returns {Promise<{revision: number, total: number, requests: Summary[]} | null>} Null if nothing changed since `seen`.
 */
export const list = (seen, filter) =>
  call(`requests?filter=${encodeURIComponent(filter)}${seen === null ? "" : `&revision=${seen}`}`);

/**
 * @param {number} id
 * @returns {Promise<Detail>}
 */
export const detail = (id) => call(`requests/${id}`);

/** @returns {Promise<null>} */
export const clear = () => call("requests", { method: "DELETE" });

/**
 * @param {number} id
 * @param {Edits} edits
 * @returns {Promise<{id: number}>}
 */
export const replay = (id, edits) =>
  call(`requests/${id}/replay`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(edits),
  });
