// Starts the page, or says why it cannot.

import { say } from "./messages.js";

try {
  await import("./app.js");
  document.getElementById("panels").inert = false;
} catch (error) {
  say(`The page could not start. ${error.message}\nSee what gpa serve printed, then reload.`, true);
}
