// The "Edit and replay" dialog.

import { byId, messageOf } from "./dom.js";

/** @typedef {import("./api.js").Edits} Edits */

const dialog = byId("editor", HTMLDialogElement);
const method = byId("edit-method", HTMLInputElement);
const target = byId("edit-target", HTMLInputElement);
const headers = byId("edit-headers", HTMLTextAreaElement);
const body = byId("edit-body", HTMLTextAreaElement);
const complaint = byId("edit-error", HTMLElement);

byId("edit-cancel", HTMLButtonElement).onclick = () => dialog.close();

/**
 * @param {import("./api.js").Detail} detail
 * @param {(edits: Edits) => Promise<void>} send
 */
export function openEditor(detail, send) {
  const { request } = detail;
  const isEditable = request.text !== undefined && !request.truncated && !request.charset && !request.fault;
  method.value = detail.method;
  target.value = detail.target;
  headers.value = request.headers.map(([name, value]) => `${name}: ${value}`).join("\n");
  body.value = isEditable ? (request.text ?? "") : "";
  body.placeholder = isEditable ? "" : "This body is not UTF-8 text, or is too long to edit. Type here to replace it.";
  complaint.textContent = "";

  // A text box changes line endings, so what the user left alone is not taken from it.
  const before = { target: target.value, headers: headers.value, body: body.value };
  byId("editor-form", HTMLFormElement).onsubmit = async (event) => {
    event.preventDefault();
    try {
      await send({
        method: method.value,
        target: target.value === before.target ? undefined : target.value,
        headers: headers.value === before.headers ? undefined : parseHeaders(headers.value),
        body: body.value === before.body ? undefined : withLineEndings(body.value, isEditable ? (request.text ?? "") : ""),
      });
      dialog.close();
    } catch (error) {
      complaint.textContent = messageOf(error);
    }
  };
  dialog.showModal();
}

/**
 * @param {string} text
 * @returns {[string, string][]}
 */
function parseHeaders(text) {
  const lines = text.split("\n").filter((line) => line.trim());
  return lines.map((line) => {
    const colon = line.indexOf(":");
    if (colon < 1) throw new Error(`Write each header as name: value, unlike "${line}".`);
    return [line.slice(0, colon), line.slice(colon + 1)];
  });
}

/**
 * A text box turns every line ending into LF. This gives each line the ending that the original has in its place.
 * @param {string} edited
 * @param {string} original
 */
function withLineEndings(edited, original) {
  const [lines, oldLines] = [edited.split("\n"), original.split(/\r\n|\r|\n/)];
  const endings = original.match(/\r\n|\r|\n/g) ?? [];
  // Lines after the last edit are counted from the end, so that a new line shifts none of them.
  let same = 0;
  while (same < Math.min(lines.length, oldLines.length) && lines.at(-1 - same) === oldLines.at(-1 - same)) same++;
  const placeOf = (/** @type {number} */ index) =>
    index >= lines.length - same ? index + oldLines.length - lines.length : Math.min(index, oldLines.length - same - 1);
  const endingAt = (/** @type {number} */ place) => endings[Math.max(0, Math.min(place, endings.length - 1))] ?? "\n";
  return lines.map((line, index) => (index === lines.length - 1 ? line : line + endingAt(placeOf(index)))).join("");
}
