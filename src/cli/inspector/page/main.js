// The list of requests, and which one is shown.

import * as api from "./api.js";
import { renderDetail } from "./detail.js";
import { byId, clock, duration, el, messageOf, span, statusBadge, toast, verb } from "./dom.js";
import { openEditor } from "./editor.js";
import { patchChildren } from "./patch.js";

/** @typedef {import("./api.js").Summary} Summary */

/**
 * The request on show. It stays there after it has left the list, or the command has forgotten it.
 * @typedef {api.Reference & {detail: api.Detail | null, gone: string | null}} Selection
 */

const POLL_MS = 500;
const PROBE_MS = 3000;

const list = byId("requests", HTMLOListElement);
const filter = byId("filter", HTMLInputElement);
const pane = byId("detail", HTMLElement);

const state = {
  /** @type {api.Tunnel | null} */
  tunnel: null,
  /** Of the command whose requests are listed. */
  run: "",
  /** @type {api.Seen | null} */
  seen: null,
  isReplaying: false,
  /** @type {Summary[]} Those that pass the filter, newest first. */
  requests: [],
  total: 0,
  /** @type {Selection | null} */
  selected: null,
  /** @type {Map<string, HTMLLIElement>} By run and id. A row is patched, so that it is not replaced under a click. */
  rows: new Map(),
};

/** @param {Summary} request */
function row(request) {
  const reference = { run: state.run, id: request.id };
  return el(
    "button",
    { onclick: () => select(reference).catch(complain), title: request.target },
    verb(request),
    span("target", request.target),
    statusBadge(request),
    el("span", { className: "when" }, clock(request.startedAt), request.replayOf !== null && span("tag", "replay")),
    span("took", request.durationMs === null ? "open" : duration(request.durationMs)),
  );
}

/** @param {Summary} request Of the list. */
const isSelected = (request) => state.selected?.run === state.run && state.selected.id === request.id;

function renderList() {
  const shown = state.requests;
  const rows = new Map();
  for (const request of shown) {
    const key = `${state.run} ${request.id}`;
    const item = state.rows.get(key) ?? el("li");
    patchChildren(item, [row(request)]);
    item.ariaCurrent = `${isSelected(request)}`;
    rows.set(key, item);
  }
  for (const [key, item] of state.rows) if (!rows.has(key)) item.remove();
  let next = list.firstChild;
  for (const item of rows.values()) {
    if (item === next) next = item.nextSibling;
    else list.insertBefore(item, next);
  }
  state.rows = rows;

  const { total } = state;
  const count = shown.length === total ? `${total}` : `${shown.length} of ${total}`;
  byId("count", HTMLElement).textContent = `${count} ${total === 1 ? "request" : "requests"}`;
}

function renderWelcome() {
  const url = state.tunnel?.url;
  const advice = url ? el("pre", {}, `curl ${url}`) : "The tunnel is starting.";
  const text = el("p", {}, "Requests to the tunnel appear here as they arrive.");
  pane.replaceChildren(el("div", { className: "welcome" }, el("h2", {}, "No requests yet"), text, advice));
}

/**
 * @param {string} className
 * @param {string} textContent
 */
const renderLink = (className, textContent) => Object.assign(byId("link", HTMLElement), { className, textContent });

/** @param {api.Tunnel} tunnel */
function renderTunnel(tunnel) {
  if (!tunnel.online) renderLink("connecting", "connecting");
  else if (tunnel.down.length > 0) renderLink("stopped", `nothing listens on ${tunnel.down.join(", ")}`);
  else renderLink("online", "online");
  if (JSON.stringify(tunnel) === JSON.stringify(state.tunnel)) return;
  state.tunnel = tunnel;
  const url = tunnel.url ? el("a", { href: tunnel.url, target: "_blank", rel: "noreferrer" }, tunnel.url) : "…";
  byId("route", HTMLElement).replaceChildren(url, ` → ${tunnel.target}`);
  if (state.selected === null) renderWelcome();
}

/** @param {Selection} selection */
function renderSelection(selection) {
  const { detail, gone } = selection;
  if (detail === null) {
    pane.replaceChildren(el("div", { className: "welcome" }, el("p", {}, gone)));
    return;
  }
  const view = {
    replay: () => replay(selection, {}).catch(complain),
    edit: () => openEditor(detail, (edits) => replay(selection, edits)),
    redraw: () => renderSelection(selection),
    bodyUrl: (/** @type {string} */ side) => api.bodyUrl(selection, side),
    gone,
  };
  patchChildren(pane, renderDetail(detail, view));
}

/** @param {api.Reference} request */
async function select({ run, id }) {
  const selection = { run, id, detail: null, gone: null };
  state.selected = selection;
  renderList();
  await update(selection);
  // The request may have changed while it was read, and the next list must not pass for old.
  state.seen = null;
}

/**
 * Reads the request, follows a stream as it grows, and learns when the command no longer has it.
 * @param {Selection} selection
 */
async function update(selection) {
  const { detail } = selection;
  const listed = state.requests.find(isSelected);
  const isOver = detail !== null && detail.durationMs !== null && listed?.requestBytes === detail.requestBytes;
  if (selection.gone !== null || isOver) return;
  try {
    selection.detail = await api.detail(selection);
  } catch (error) {
    if (!(error instanceof api.Refusal)) throw error;
    selection.gone = error.message;
  }
  if (selection !== state.selected) return;
  // Nothing of the request that was on show before may stay, such as how far it was scrolled.
  if (detail === null) pane.replaceChildren();
  renderSelection(selection);
}

/**
 * @param {api.Reference} request
 * @param {api.Edits} edits
 */
async function replay(request, edits) {
  if (state.isReplaying) return;
  state.isReplaying = true;
  try {
    const { id } = await api.replay(request, edits);
    // Whether or not the filter lists it.
    await select({ run: request.run, id });
  } finally {
    state.isReplaying = false;
  }
}

/** @param {unknown} error */
function complain(error) {
  toast(messageOf(error));
}

async function refresh() {
  const words = filter.value;
  const [tunnel, news] = await Promise.all([api.tunnel(), api.list(state.seen, words)]);
  renderTunnel(tunnel);
  // An answer for what was typed earlier may come last.
  if (news === null || words !== filter.value) return;
  state.run = news.run;
  state.seen = { run: news.run, revision: news.revision };
  state.total = news.total;
  state.requests = news.requests.reverse();
  renderList();
  const newest = state.requests[0];
  if (state.selected) await update(state.selected);
  else if (newest) await select({ run: state.run, id: newest.id });
}

async function poll() {
  try {
    await refresh();
  } catch (error) {
    state.seen = null;
    renderLink("stopped", error instanceof api.Refusal ? error.message : "stopped");
  }
  setTimeout(poll, POLL_MS);
}

/** @param {number} step */
async function move(step) {
  const next = state.requests[state.requests.findIndex(isSelected) + step];
  if (!next) return;
  await select({ run: state.run, id: next.id });
  list.querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
}

async function clear() {
  if (!confirm(`Delete all ${state.total} captured requests? They cannot be brought back.`)) return;
  await api.clear();
  state.selected = null;
  renderWelcome();
  await refresh();
}

filter.oninput = () => {
  state.seen = null;
  refresh().catch(complain);
};
byId("clear", HTMLButtonElement).onclick = () => clear().catch(complain);
document.onkeydown = (event) => {
  if (document.querySelector("dialog[open]") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "ArrowDown") move(1).catch(complain);
  else if (event.key === "ArrowUp") move(-1).catch(complain);
  else if (event.key === "/" && event.target !== filter) filter.focus();
  else return;
  event.preventDefault();
};
poll();
// An app that stops is otherwise noticed only at its next request. The next poll reports any failure.
setInterval(() => document.hidden || api.probe().catch(() => {}), PROBE_MS);
