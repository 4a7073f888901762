// The browser's storage is the only record. Each answer is written there before the next image shows, and read back
// before the one after, so neither a reload nor a second tab loses or repeats one.
const $ = (id) => document.getElementById(id);
const SETTLE_MS = 500; // a double click's second half must not answer the next image
const SESSION = `gpa-study/${study.id}`;
let session, current, hiding;

// "sam" is the same participant as "Sam". The record keeps the first spelling, which is shown and saved.
const folded = (name) => name.normalize("NFKC").toLowerCase().replace(/\s+/g, " ");
const recordKey = () => `${SESSION}/${session.set}/${folded(session.participant)}`;
const lastSetKey = (name) => `${SESSION}/last-set/${folded(name)}`;
const load = () => JSON.parse(localStorage.getItem(recordKey()));
const store = (record) => localStorage.setItem(recordKey(), JSON.stringify(record));

function shuffled(items) {
  return items.map((item) => [Math.random(), item]).sort((a, b) => a[0] - b[0]).map((pair) => pair[1]);
}

function showOnly(id) {
  for (const name of ["welcome", "question", "done"]) $(name).hidden = name !== id;
}

function accept(task) {
  current = task;
  $("real").disabled = $("generated").disabled = !task;
}

function begin(chosen) {
  session = chosen;
  try {
    sessionStorage.setItem(SESSION, JSON.stringify(session));
    localStorage.setItem(lastSetKey(session.participant), session.set);
    store(load() || { participant: session.participant, order: shuffled(study.sets[session.set - 1]), answers: {}, shown: {} });
  } catch {
    $("problem").textContent = "This browser lets the page store nothing. Allow site data, or use another browser.";
    return;
  }
  session.participant = $("name").textContent = load().participant;
  $("who").hidden = false;
  next();
}

async function next() {
  accept(null);
  clearTimeout(hiding);
  $("image").hidden = true;
  $("prompt").textContent = "";
  const { order, answers } = load();
  const task = order.find((name) => !answers[name]);
  showOnly(task ? "question" : "done");
  if (!task) return;
  Object.assign($("progress"), { max: order.length, value: Object.keys(answers).length });
  $("count").textContent = `Image ${Object.keys(answers).length + 1} of ${order.length}`;
  $("image").src = `images/${task}.jpg`;
  try {
    await $("image").decode();
  } catch {
    $("problem").textContent = "An image did not load. If the study came as a zip file, unpack all of it. Then reload.";
    return;
  }
  // The clock starts when the image is first seen, so a reload gives no more time.
  const record = load();
  record.shown[task] ??= Date.now();
  store(record);
  const hide = () => {
    $("image").hidden = true;
    $("prompt").textContent = "Was it real or generated?";
  };
  const left = record.shown[task] + study.seconds * 1000 - Date.now();
  $("image").hidden = left <= 0;
  hiding = setTimeout(hide, Math.max(0, left));
  setTimeout(() => accept(task), SETTLE_MS);
}

function answer(word) {
  if (!current) return;
  const record = load();
  record.answers[current] ??= [word, Date.now() - record.shown[current]];
  store(record);
  next();
}

function save() {
  // An apostrophe keeps a spreadsheet from running a name as a formula.
  const cell = (text) => `"${String(text).replace(/^(?=\s*[-=+@])/, "'").replaceAll('"', '""')}"`;
  const rows = Object.entries(load().answers).map(([task, given]) => [session.participant, task, ...given]);
  const lines = [["participant", "task", "answer", "milliseconds"], ...rows].map((row) => row.map(cell).join(","));
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([`\ufeff${lines.join("\r\n")}\r\n`], { type: "text/csv" }));
  link.download = `answers-set${session.set}-${session.participant.replace(/[^\p{L}\p{N}]+/gu, "_")}.csv`;
  link.click();
}

study.sets.forEach((_, n) => $("set").add(new Option(n + 1)));
const asked = Number(new URLSearchParams(location.search).get("set"));
$("set").value = study.sets[asked - 1] ? asked : 1;
$("choice").hidden = study.sets.length === 1 || Boolean(study.sets[asked - 1]);
// Someone who returns is offered the set that they began, unless the link or their own choice names one.
let setIsChosen = Boolean(study.sets[asked - 1]);
$("set").onchange = () => (setIsChosen = true);
$("participant").oninput = () => {
  if (!setIsChosen) $("set").value = localStorage.getItem(lastSetKey($("participant").value.trim())) ?? 1;
};
$("welcome").onsubmit = (event) => {
  event.preventDefault();
  const participant = $("participant").value.trim();
  if (participant) begin({ participant, set: Number($("set").value) });
};
for (const word of ["real", "generated"]) $(word).onclick = (event) => answer(word);
document.onkeydown = (event) => {
  const word = { r: "real", g: "generated" }[event.key?.toLowerCase()];
  if (word && !(event.repeat || event.ctrlKey || event.metaKey || event.altKey)) answer(word);
};
$("save").onclick = (event) => event.detail > 1 || save();
$("again").onclick = () => sessionStorage.removeItem(SESSION);

const resumed = JSON.parse(sessionStorage.getItem(SESSION));
if (resumed && (!asked || asked === resumed.set)) begin(resumed);
