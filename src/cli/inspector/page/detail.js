// The selected request, in full.

import { laidOut, raw } from "./body.js";
import { clock, copy, duration, el, pairs, size, span, statusBadge, verb } from "./dom.js";

/**
 * @typedef {import("./api.js").Detail} Detail
 * @typedef {import("./api.js").Part} Part
 * @typedef {object} View
 * @property {() => void} replay
 * @property {() => void} edit
 * @property {() => void} redraw
 * @property {(side: string) => string} bodyUrl
 * @property {string | null} gone Why the command no longer has the request.
 */

/** The user's choices, which outlast a change of request. */
const wantsRaw = new Set();
const collapsed = new Set();

/**
 * @param {Detail} detail
 * @param {View} view
 */
export function renderDetail(detail, view) {
  const query = [...new URLSearchParams(detail.target.replace(/^[^?]*/, ""))];
  const request = el(
    "section",
    { id: "request" },
    el("h3", {}, "Request"),
    query.length > 0 && group("request", "Query", `${query.length}`, pairs(query)),
    ...message("request", detail.request, detail.requestBytes, detail.uploadCutOff, view),
  );
  const waiting = detail.durationMs === null ? "Waiting for the app…" : "There was none.";
  const response = el(
    "section",
    { id: "response" },
    el("h3", {}, "Response"),
    ...(detail.status === null
      ? [el("p", { className: "note" }, waiting)]
      : message("response", detail.response, detail.responseBytes, detail.cutOff, view)),
  );
  return [heading(detail, view), el("div", { className: "messages" }, request, response)];
}

/**
 * @param {Detail} detail
 * @param {View} view
 */
function heading(detail, { replay, edit, gone }) {
  const obstacle = gone ?? detail.unrepeatable;
  const repeat = { disabled: obstacle !== null, title: obstacle ?? "" };
  // The second click of a double click would land on the button of the replay itself.
  const onReplay = (/** @type {MouseEvent} */ event) => {
    if (event.detail <= 1) replay();
  };
  const buttons = el(
    "div",
    { className: "actions" },
    el("button", { id: "curl", ...repeat, disabled: detail.curl === null, onclick: () => copy(detail.curl ?? "", "as curl") }, "Copy as curl"),
    el("button", { id: "edit", disabled: detail.websocket || gone !== null, onclick: edit }, "Edit and replay"),
    el("button", { id: "replay", className: "primary", ...repeat, onclick: onReplay }, "Replay"),
  );
  const facts = el(
    "div",
    { className: "facts" },
    statusBadge(detail, detail.reason),
    span("", `#${detail.id} at ${clock(detail.startedAt)}`),
    detail.replayOf !== null && span("tag", `replay of #${detail.replayOf}`),
    ...timing(detail),
  );
  return el(
    "header",
    { className: "heading" },
    el("h2", {}, verb(detail), " ", detail.target),
    buttons,
    facts,
    gone !== null && el("p", { className: "failure gone" }, gone),
    detail.failure !== null && el("p", { className: "failure" }, detail.failure),
  );
}

/** @param {Detail} detail */
function timing({ waitedMs, durationMs }) {
  if (durationMs === null) return [span("", waitedMs === null ? "waiting" : `streaming after ${duration(waitedMs)}`)];
  const waited = waitedMs ?? durationMs;
  return [
    el("strong", {}, duration(durationMs)),
    el("progress", { max: durationMs, value: waited, ariaLabel: "Share of the time spent waiting" }),
    span("waiting", `waiting ${duration(waited)}`),
    span("receiving", `receiving ${duration(durationMs - waited)}`),
  ];
}

/**
 * @param {string} side
 * @param {Part} part
 * @param {number} bytes
 * @param {boolean} isCutOff
 * @param {View} view
 */
function message(side, part, bytes, isCutOff, view) {
  const headers = group(side, "Headers", `${part.headers.length}`, pairs(part.headers));
  if (bytes === 0) return [headers, el("p", { className: "note" }, isCutOff ? "Cut off before any body" : "No body")];
  const notes = [
    isCutOff ? `cut off after ${size(bytes)}` : size(bytes),
    part.decodedFrom && `decoded from ${part.decodedFrom}`,
    part.charset && `read as ${part.charset}`,
    part.truncated && "start only",
  ];
  return [group(side, "Body", notes.filter(Boolean).join(" · "), body(side, part, view)), headers];
}

/**
 * @param {string} side
 * @param {Part} part
 * @param {View} view
 */
function body(side, part, view) {
  const [layout, text] = [laidOut(part), part.text];
  const toggleRaw = () => {
    if (!wantsRaw.delete(side)) wantsRaw.add(side);
    view.redraw();
  };
  const switches = el(
    "div",
    { className: "switches" },
    layout && el("button", { className: "switch raw", ariaPressed: `${wantsRaw.has(side)}`, onclick: toggleRaw }, "Raw"),
    text !== undefined && el("button", { className: "switch", onclick: () => copy(text, "the body") }, "Copy"),
    view.gone === null && el("a", { className: "switch save", href: view.bodyUrl(side), download: "" }, "Save"),
  );
  const content = el("div", { className: "content" }, layout && !wantsRaw.has(side) ? layout : raw(part));
  const fault = part.fault !== null && el("p", { className: "failure" }, part.fault);
  return el("div", { className: "body" }, switches, fault, content);
}

/**
 * @param {string} side
 * @param {string} title
 * @param {string} note
 * @param {HTMLElement} content
 */
function group(side, title, note, content) {
  const key = `${side} ${title}`;
  const summary = el("summary", { onclick: () => collapsed.delete(key) || collapsed.add(key) }, title, span("note", note));
  return el("details", { open: !collapsed.has(key) }, summary, content);
}
