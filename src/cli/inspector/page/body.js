// Lays a body out according to what it is.

import { el, pairs, size, span } from "./dom.js";

/** @typedef {import("./api.js").Part} Part */

/** Past these a layout would freeze the tab, so the body is shown as it came. */
const MAX_JSON_TOKENS = 100_000;
const MAX_JSON_DEPTH = 100;
const MAX_FIELDS = 2000;
const HEX_BYTES = 2048;

const JSON_TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:]+/g;

/**
 * The body laid out, or null if it is of no kind that has a layout.
 * @param {Part} part
 * @returns {HTMLElement | null}
 */
export function laidOut(part) {
  const type = part.headers.find(([name]) => name === "content-type")?.[1] ?? "";
  if (part.fields.length > 0) return multipart(part);
  if (part.text === undefined) {
    // Only formats that cannot carry a script.
    const image = /^image\/(png|jpeg|gif|webp|avif)/i.exec(type);
    return image && el("img", { src: `data:${image[0]};base64,${part.base64}`, alt: "The body, as an image" });
  }
  const isForm = /^application\/x-www-form-urlencoded/i.test(type);
  return json(part.text) ?? (isForm ? fields([...new URLSearchParams(part.text)]) : null);
}

/**
 * The body as it came: text, or the start of a hex dump.
 * @param {Part} part
 */
export function raw(part) {
  if (part.text !== undefined) return el("pre", {}, part.text);
  const bytes = atob(part.base64 ?? "");
  const lines = [];
  for (let offset = 0; offset < Math.min(bytes.length, HEX_BYTES); offset += 16) {
    const row = bytes.slice(offset, offset + 16);
    const hex = [...row].map((byte) => byte.charCodeAt(0).toString(16).padStart(2, "0")).join(" ");
    lines.push(`${offset.toString(16).padStart(4, "0")}  ${hex.padEnd(47)}  ${row.replace(/[^ -~]/g, ".")}`);
  }
  if (bytes.length > HEX_BYTES) lines.push(`and ${size(bytes.length - HEX_BYTES)} more`);
  return el("pre", { className: "hex" }, lines.join("\n"));
}

/**
 * Indents the text itself. Parsing and printing it would round large ids and drop repeated keys.
 * @param {string} text
 */
function json(text) {
  if (!/^\s*[{[]/.test(text)) return null;
  try {
    JSON.parse(text);
  } catch {
    return null;
  }
  const tokens = text.match(JSON_TOKEN) ?? [];
  if (tokens.length > MAX_JSON_TOKENS) return null;

  const block = el("pre", { className: "json" });
  let depth = 0;
  const newline = () => `\n${"  ".repeat(depth)}`;
  for (const [index, token] of tokens.entries()) {
    if (token === "{" || token === "[") {
      if (++depth > MAX_JSON_DEPTH) return null;
      block.append(token + newline());
    } else if (token === "}" || token === "]") {
      depth--;
      block.append(newline() + token);
    } else if (token === ",") block.append(`,${newline()}`);
    else if (token === ":") block.append(": ");
    else if (/^[{[]/.test(token)) block.append(token.replace(/\s/g, ""));
    else if (token.startsWith('"')) block.append(span(tokens[index + 1] === ":" ? "key" : "string", token));
    else block.append(span("literal", token));
  }
  return block;
}

/**
 * Form fields. Slack and GitHub put JSON in one.
 * @param {[string, string | HTMLElement][]} entries
 */
function fields(entries) {
  if (entries.length === 0 || entries.length > MAX_FIELDS) return null;
  return pairs(entries.map(([name, value]) => [name, typeof value === "string" ? (json(value) ?? value) : value]));
}

/** @param {Part} part */
function multipart(part) {
  /** @type {[string, string | HTMLElement][]} */
  const entries = part.fields.map((field) => [field.name, fieldValue(field)]);
  if (part.hasMoreFields) entries.push(["…", span("note", "Further fields are not listed.")]);
  return fields(entries);
}

/** @param {import("./api.js").Field} field */
function fieldValue({ fileName, text, bytes, truncated, ended }) {
  const amount = ended ? size(bytes) : `incomplete, ${size(bytes)} arrived`;
  if (text === null) return span("file", `${fileName} (${amount})`);
  return truncated || !ended ? el("span", {}, text, span("note", ` … (${amount})`)) : text;
}
