// A message in a few words, for lists, quotes and notifications.

import { duration } from "./format.js";

const SUMMARY_CHARS = 120;

/** @param {Message} message */
export function summaryOf({ picture, text, file_name }) {
  return picture ? "Picture" : ((text ?? file_name)?.slice(0, SUMMARY_CHARS) ?? "A long message is arriving");
}

/** @param {number} seconds 0 for off. */
export const timerChange = (seconds) =>
  seconds ? `set messages to disappear after ${duration(seconds)}` : "turned disappearing messages off";

/** @param {Message} message */
export const authorOf = ({ incoming, author, contact }) => (incoming ? (author ?? contact) : "You");
