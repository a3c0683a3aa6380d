// The result answers a form. Under this address, Back and a reload show it again and send nothing.
history.replaceState(null, "", document.currentScript?.dataset.url);
