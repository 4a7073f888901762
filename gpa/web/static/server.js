// What the page asks of gpa serve.

export const setup = await (await fetch("api/start")).json();

export async function ask(path, body) {
  if ((body.size ?? body.length) > setup.maxUpload) {
    throw new Error(`${body.name ?? "The photo"} is larger than ${setup.maxUpload / 1e6} MB. Save a smaller copy.`);
  }
  const response = await fetch(`api/${path}`, { method: "POST", body }).catch(() => {
    throw new Error("The server does not answer. Is gpa serve still running?");
  });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? `The server failed with status ${response.status}.`);
  return answer;
}

export function asDataUrl(file) {
  return new Promise((resolve, reject) => {
    const reader = Object.assign(new FileReader(), { onload: () => resolve(reader.result) });
    reader.onerror = () => reject(new Error(`${file.name} can no longer be read. Choose it again.`));
    reader.readAsDataURL(file);
  });
}
