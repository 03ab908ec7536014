// The selected request, in full.

import { laidOut, raw } from "./body.js";
import { clock, copy, duration, el, pairs, size, span, statusBadge, verb } from "./dom.js";

/**
 * @typedef {import("./api.js").Detail} Detail
 * @typedef {import("./api.js").Part} Part
 * @typedef {{replay: () => void, edit: () => void}} Actions
 */

/** The user's choices, which outlast a change of request. */
const wantsRaw = new Set();
const collapsed = new Set();

/**
 * @param {Detail} detail
 * @param {Actions} actions
 */
export function renderDetail(detail, actions) {
  const query = [...new URLSearchParams(detail.target.replace(/^[^?]*/, ""))];
  const request = el(
    "section",
    { id: "request" },
    el("h3", {}, "Request"),
    query.length > 0 && group("request", "Query", `${query.length}`, pairs(query)),
    ...message("request", detail.request, detail.requestBytes),
  );
  const waiting = detail.durationMs === null ? "Waiting for the app…" : "There was none.";
  const response = el(
    "section",
    { id: "response" },
    el("h3", {}, "Response"),
    ...(detail.status === null
      ? [el("p", { className: "note" }, waiting)]
      : message("response", detail.response, detail.responseBytes)),
  );
  return [heading(detail, actions), el("div", { className: "messages" }, request, response)];
}

/**
 * @param {Detail} detail
 * @param {Actions} actions
 */
function heading(detail, { replay, edit }) {
  const repeat = { disabled: detail.unrepeatable !== null, title: detail.unrepeatable ?? "" };
  const buttons = el(
    "div",
    { className: "actions" },
    el("button", { id: "curl", ...repeat, disabled: detail.curl === null, onclick: () => copy(detail.curl ?? "", "as curl") }, "Copy as curl"),
    el("button", { id: "edit", disabled: detail.websocket, onclick: edit }, "Edit and replay"),
    el("button", { id: "replay", className: "primary", ...repeat, onclick: replay }, "Replay"),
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
 */
function message(side, part, bytes) {
  const headers = group(side, "Headers", `${part.headers.length}`, pairs(part.headers));
  if (bytes === 0) return [headers, el("p", { className: "note" }, "No body")];
  const notes = [size(bytes), part.decodedFrom && `decoded from ${part.decodedFrom}`, part.truncated && "start only"];
  return [group(side, "Body", notes.filter(Boolean).join(" · "), body(side, part)), headers];
}

/**
 * @param {string} side
 * @param {Part} part
 */
function body(side, part) {
  const [layout, text] = [laidOut(part), part.text];
  const content = el("div", { className: "content" });
  const toggle = el("button", { className: "switch raw" }, "Raw");
  const show = () => {
    toggle.ariaPressed = `${wantsRaw.has(side)}`;
    content.replaceChildren(layout && !wantsRaw.has(side) ? layout : raw(part));
  };
  toggle.onclick = () => {
    if (!wantsRaw.delete(side)) wantsRaw.add(side);
    show();
  };
  show();
  const copier =
    text !== undefined && el("button", { className: "switch", onclick: () => copy(text, "the body") }, "Copy");
  return el("div", { className: "body" }, el("div", { className: "switches" }, layout && toggle, copier), content);
}

/**
 * @param {string} side
 * @param {string} title
 * @param {string} note
 * @param {HTMLElement} content
 */
function group(side, title, note, content) {
  const key = `${side} ${title}`;
  const details = el("details", { open: !collapsed.has(key) }, el("summary", {}, title, span("note", note)), content);
  details.ontoggle = () => (details.open ? collapsed.delete(key) : collapsed.add(key));
  return details;
}
