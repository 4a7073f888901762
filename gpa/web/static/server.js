// What the page asks of gpa serve.

const UPLOAD = "The upload"; // the server's name for a file

async function answerOf(path, options) {
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new Error("The server does not answer. Is gpa serve still running?");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) throw new Error(answer?.error ?? `The server failed with status ${response.status}.`);
  return answer;
}

export const setup = await answerOf("start");

// A command's message, in the page's words, and without the advice that names other options.
function forPage(message) {
  const text = message
    .replace(/^warning: (.)/, (_, first) => first.toUpperCase())
    .replace("--frame auto", "switch “In the photo” off");
  return text.split(/(?<=\.) /).filter((sentence, n) => !n || !/\s--[a-z]/.test(sentence)).join(" ");
}

async function post(path, body, name = null) {
  const named = (text) => (text.startsWith(UPLOAD) ? name + text.slice(UPLOAD.length) : name ? `${name}: ${text}` : text);
  try {
    const answer = await answerOf(path, { method: "POST", body });
    return { ...answer, notes: answer.notes.map((note) => named(forPage(note))) };
  } catch (error) {
    throw new Error(named(forPage(error.message)));
  }
}

export async function upload(path, file) {
  if (file.size > setup.maxUpload) {
    throw new Error(`${file.name} is larger than ${setup.maxUpload / 1e6} MB. Save a smaller copy.`);
  }
  return post(path, file, file.name);
}

// Asks to "draw" or "fit" the work: from the working copies, or with `whole` from the files themselves.
export async function ask(job, work, { whole = false, ...options } = {}) {
  const photo = ({ file, image, size }, pose) => ({ image: (whole && file) || image, size, pose });
  const garments = Object.fromEntries(Object.entries(work.garments).map(([name, x]) => [name, photo(x, x.pose)]));
  const frame = work.inPhoto ? "photo" : "auto";
  const body = JSON.stringify({ source: photo(work.photo, work.source), target: work.target, garments, frame, ...options });
  if (body.length > setup.maxUpload) {
    const most = (0.75 * setup.maxUpload) / 1e6; // as data URLs they are a third larger
    throw new Error(`The photos have more than ${most} MB together. Use gpa morph, or smaller copies.`);
  }
  return post(job, body);
}
