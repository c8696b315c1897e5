// Signing in and out. The password is asked for in a dialog over the page, so an expired session loses no unsaved work.

const [dialog, form, password, refusal, signOut] = ["login", "login-form", "login-password", "login-refusal", "sign-out"].map(
  (id) => document.getElementById(id),
);
let pendingSignIn;

// Shows the password dialog, and resolves once the server has accepted the password.
export function signIn() {
  pendingSignIn ??= new Promise((resolve) => {
    dialog.onclose = () => dialog.showModal();
    dialog.showModal();
    form.onsubmit = async (event) => {
      event.preventDefault();
      const body = JSON.stringify({ password: password.value });
      const options = { method: "POST", headers: { "Content-Type": "application/json" }, body };
      const response = await fetch("api/login", options).catch(() => undefined);
      refusal.hidden = Boolean(response?.ok);
      if (!response?.ok) {
        refusal.textContent = (await response?.text()) ?? "The server cannot be reached.";
        return password.select();
      }
      password.value = "";
      pendingSignIn = dialog.onclose = null;
      dialog.close();
      return resolve();
    };
  });
  return pendingSignIn;
}

export function offerSignOut({ is_needed }) {
  signOut.hidden = !is_needed;
  signOut.onclick = () => fetch("api/login", { method: "DELETE" }).then(() => location.reload());
}
