// What the page tells the user: a message on what they did, and a verdict on the result.

const [message, verdict, working] = ["message", "verdict", "working"].map((id) => document.getElementById(id));

function speaker(bar) {
  bar.querySelector("button").onclick = () => (bar.hidden = true);
  return (lines, isError = false) => {
    const text = [...new Set([lines].flat())].filter(Boolean).join("\n");
    bar.querySelector("span").textContent = text;
    Object.assign(bar, { hidden: !text, className: isError ? "error" : "" });
  };
}

export const say = speaker(message);

const sayVerdict = speaker(verdict);
export function sayOfResult(lines, isError) {
  sayVerdict([lines].flat().filter((line) => message.hidden || !message.textContent.includes(line)), isError);
}

// Jobs run in the order in which they were asked for: keypoints go with the photo before them, and a save comes last.
let queue = Promise.resolve();
export function inTurn(label, job) {
  queue = queue.then(async () => {
    Object.assign(working, { textContent: label, hidden: !label });
    try {
      await job();
    } catch (error) {
      say(error.message, true);
    }
    working.hidden = true;
  });
}
