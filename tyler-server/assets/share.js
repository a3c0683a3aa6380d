// The buttons beside an invitation's link. Each stays hidden where it could not work.
"use strict";
{
  const [link, copy, share, status] = ["link", "copy", "share", "copied"].map((id) => document.getElementById(id));

  copy.hidden = false;
  copy.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(link.textContent);
      status.textContent = "Copied.";
    } catch {
      // Browsers offer the clipboard only over HTTPS.
      getSelection().selectAllChildren(link);
      status.textContent = document.execCommand("copy") ? "Copied." : "The link is selected. Copy it yourself.";
    }
  });

  share.hidden = !navigator.share;
  share.addEventListener("click", () =>
    navigator.share({ url: link.textContent }).catch((error) => {
      if (error.name !== "AbortError") status.textContent = "Sharing did not work. Copy the link instead.";
    }),
  );
}
