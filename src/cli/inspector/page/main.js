// The list of requests, and which one is shown.

import * as api from "./api.js";
import { renderDetail } from "./detail.js";
import { byId, clock, duration, el, messageOf, span, statusBadge, toast, verb } from "./dom.js";
import { openEditor } from "./editor.js";

/** @typedef {import("./api.js").Summary} Summary */

const POLL_MS = 500;

const list = byId("requests", HTMLOListElement);
const filter = byId("filter", HTMLInputElement);
const pane = byId("detail", HTMLElement);

const state = {
  /** @type {api.Tunnel | null} */
  tunnel: null,
  /** @type {number | null} */
  revision: null,
  /** @type {Summary[]} Those that pass the filter, newest first. */
  requests: [],
  total: 0,
  /** @type {Summary | null} It stays on show even after it has left the list. */
  selected: null,
  /** @type {Map<string, HTMLLIElement>} By their content, so that a row is not replaced under a click. */
  rows: new Map(),
};

/** @param {Summary} request */
function row(request) {
  const button = el(
    "button",
    { onclick: () => select(request), title: request.target },
    verb(request),
    span("target", request.target),
    statusBadge(request),
    el("span", { className: "when" }, clock(request.startedAt), request.replayOf !== null && span("tag", "replay")),
    span("took", request.durationMs === null ? "open" : duration(request.durationMs)),
  );
  return el("li", {}, button);
}

function renderList() {
  const shown = state.requests;
  const rows = new Map();
  for (const request of shown) {
    const key = JSON.stringify(request);
    const item = state.rows.get(key) ?? row(request);
    item.ariaCurrent = `${request.id === state.selected?.id}`;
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

/** @param {api.Tunnel | null} tunnel Null if the command has ended. */
function renderTunnel(tunnel) {
  const link = tunnel === null ? "stopped" : tunnel.online ? "online" : "connecting";
  Object.assign(byId("link", HTMLElement), { className: link, textContent: link });
  if (tunnel === null || JSON.stringify(tunnel) === JSON.stringify(state.tunnel)) return;
  state.tunnel = tunnel;
  const url = tunnel.url ? el("a", { href: tunnel.url, target: "_blank", rel: "noreferrer" }, tunnel.url) : "…";
  byId("route", HTMLElement).replaceChildren(url, ` → ${tunnel.target}`);
  if (state.selected === null) renderWelcome();
}

/** @param {Summary} request */
async function select(request) {
  const isAnother = request.id !== state.selected?.id;
  state.selected = request;
  renderList();
  try {
    const detail = await api.detail(request.id);
    if (state.selected !== request) return;
    const replay = (/** @type {api.Edits} */ edits) => api.replay(detail.id, edits).then(({ id }) => refresh(id));
    const actions = { replay: () => replay({}).catch(complain), edit: () => openEditor(detail, replay) };
    // A stream is drawn again as it grows, which must not lose the reader's place.
    const scrollers = () => [pane, ...pane.querySelectorAll(".content")];
    const places = isAnother ? [] : scrollers().map((scroller) => scroller.scrollTop);
    pane.replaceChildren(...renderDetail(detail, actions));
    for (const [index, scroller] of scrollers().entries()) scroller.scrollTop = places[index] ?? 0;
  } catch (error) {
    complain(error);
  }
}

/** @param {unknown} error */
function complain(error) {
  toast(messageOf(error));
}

/** @param {number} [wanted] The id of a request to select. */
async function refresh(wanted) {
  const words = filter.value;
  const [tunnel, news] = await Promise.all([api.tunnel(), api.list(state.revision, words)]);
  renderTunnel(tunnel);
  // An answer for what was typed earlier may come last.
  if (news !== null && words === filter.value) {
    state.total = news.total;
    state.revision = news.revision;
    state.requests = news.requests.reverse();
    renderList();
  }
  const id = wanted ?? state.selected?.id ?? state.requests[0]?.id;
  const current = state.requests.find((request) => request.id === id);
  if (current && JSON.stringify(current) !== JSON.stringify(state.selected)) await select(current);
}

async function poll() {
  try {
    await refresh();
  } catch {
    // The next `up` on this port counts its revisions from the start.
    state.revision = null;
    renderTunnel(null);
  }
  setTimeout(poll, POLL_MS);
}

/** @param {number} step */
function move(step) {
  const shown = state.requests;
  const next = shown[shown.findIndex((request) => request.id === state.selected?.id) + step];
  if (!next) return;
  select(next);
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
  state.revision = null;
  refresh().catch(complain);
};
byId("clear", HTMLButtonElement).onclick = () => clear().catch(complain);
document.onkeydown = (event) => {
  if (document.querySelector("dialog[open]") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "ArrowDown") move(1);
  else if (event.key === "ArrowUp") move(-1);
  else if (event.key === "/" && event.target !== filter) filter.focus();
  else return;
  event.preventDefault();
};
poll();
