// The server. Its address holds the token, as that of this script does.

const ENDPOINT = new URL("api", import.meta.url);

/**
 * @template {keyof Calls} Name
 * @param {Name} name
 * @param {object} [parameters]
 * @returns {Promise<Calls[Name]>}
 */
export async function call(name, parameters = {}) {
  const body = JSON.stringify({ call: name, ...parameters });
  const response = await fetch(ENDPOINT, { method: "POST", body }).catch(() => {
    throw new Error("The server does not answer. Is `bulkhead configure` still running?");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
