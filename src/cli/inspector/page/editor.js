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
  const isEditable = request.text !== undefined && !request.truncated;
  method.value = detail.method;
  target.value = detail.target;
  headers.value = request.headers.map(([name, value]) => `${name}: ${value}`).join("\n");
  body.value = isEditable ? (request.text ?? "") : "";
  body.placeholder = isEditable ? "" : "This body is binary, or too long to edit. Type here to replace it.";
  complaint.textContent = "";

  // A text box changes line endings, so what the user left alone is not taken from it.
  const before = { headers: headers.value, body: body.value };
  byId("editor-form", HTMLFormElement).onsubmit = async (event) => {
    event.preventDefault();
    try {
      await send({
        method: method.value,
        target: target.value,
        headers: headers.value === before.headers ? undefined : parseHeaders(headers.value),
        body: body.value === before.body ? undefined : body.value,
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
