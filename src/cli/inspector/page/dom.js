// Small pieces of page. Strings only ever become text nodes, so captured text is never markup.

/** @typedef {Node | string | null | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @template {HTMLElement} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 * @returns {Kind}
 */
export function byId(id, kind) {
  const element = document.getElementById(id);
  if (element instanceof kind) return element;
  throw new Error(`the page has no #${id}`);
}

/**
 * @param {string} className
 * @param {string} text
 */
export const span = (className, text) => el("span", { className }, text);

/** @param {[string, Child][]} entries */
export function pairs(entries) {
  const list = el("dl", { className: "pairs" });
  for (const [name, value] of entries) list.append(el("dt", {}, name), el("dd", {}, value));
  return list;
}

/** @param {import("./api.js").Summary} request */
export const verb = (request) => span("verb", request.websocket ? "WS" : request.method);

/**
 * @param {import("./api.js").Summary} request
 * @param {string | null} [reason]
 */
export function statusBadge({ status, durationMs, cutOff, uploadCutOff }, reason) {
  if (status === null && uploadCutOff) return span("status s4", "upload cut off");
  if (status === null) return span("status", durationMs === null ? "···" : "left");
  if (cutOff) return span("status s5", `${status} cut off`);
  return span(`status s${Math.floor(status / 100)}`, reason ? `${status} ${reason}` : `${status}`);
}

/** @param {number} ms */
export const duration = (ms) => (ms < 999.5 ? `${ms.toFixed(ms < 99.95 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(2)} s`);

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 1024 ** 2 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 1024 ** 2).toFixed(1)} MiB`;
}

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

/** @param {string} timestamp */
export const clock = (timestamp) => TIME.format(new Date(timestamp));

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

let toastTimer = 0;

/** @param {string} message */
export function toast(message) {
  const element = Object.assign(byId("toast", HTMLElement), { textContent: message, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => {
    element.hidden = true;
  }, 2500);
}

/**
 * @param {string} text
 * @param {string} what
 */
export function copy(text, what) {
  navigator.clipboard.writeText(text).then(
    () => toast(`Copied ${what}`),
    (error) => toast(`Cannot copy: ${messageOf(error)}`),
  );
}
