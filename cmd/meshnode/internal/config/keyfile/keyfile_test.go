package keyfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"
	"golang.org/x/text/encoding/unicode"
)

func saved(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func utf16(text string) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	return encoded
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		t.Fatal(err)
	}
	secret, public := identity.String(), identity.Recipient().String()
	for name, save := range map[string]func(string) string{
		"no line end": func(s string) string { return s },
		"Notepad":     func(s string) string { return "\ufeff" + s + "\r\n" },
		"PowerShell":  func(s string) string { return utf16(s + "\r\n") },
		"blank lines": func(s string) string { return "\n" + s + "\n \n" },
	} {
		if got, err := ReadSecret(saved(t, save("pass wörd "))); got != "pass wörd " || err != nil {
			t.Errorf("%s: the password is %q, %v", name, got, err)
		}
		if got, err := ReadIdentities([]string{saved(t, save(" "+secret+" "))}); err != nil || fmt.Sprint(got) != "["+secret+"]" {
			t.Errorf("%s: %d identities, %v", name, len(got), err)
		}
		if got, err := Recipients([]string{saved(t, save(" "+public+" "))}); err != nil || fmt.Sprint(got) != "["+public+"]" {
			t.Errorf("%s: the recipients are %v, %v", name, got, err)
		}
		if _, err := Recipients([]string{saved(t, save(secret))}); err == nil || !strings.Contains(err.Error(), "a secret key was given") {
			t.Errorf("%s: a secret key as a recipient gave %v", name, err)
		}
	}
}

func TestWhatIsNoSecret(t *testing.T) {
	for want, text := range map[string]string{
		"is empty":      " \r\n",
		"several lines": "user\npassword\n",
		"save it as":    utf16("password")[2:],
		"larger than":   strings.Repeat("x", 64<<10+1),
	} {
		if _, err := ReadSecret(saved(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", want, err)
		}
	}
}
