import java.io.BufferedOutputStream;
import java.io.DataInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLSocket;
import javax.net.ssl.TrustManagerFactory;

/**
 * A GET as portals' own logon classes make it: on the JDK's TLS with its default settings, with no
 * NUL after the request, and with no thought of a byte after the handshake.
 *
 * <p>The arguments are the passphrase, the CA's file and a certificate request in DER.
 */
public final class PlainLogon {
    private PlainLogon() {}

    public static void main(String[] args) throws Exception {
        CertificateFactory certificates = CertificateFactory.getInstance("X.509");
        KeyStore roots = KeyStore.getInstance(KeyStore.getDefaultType());
        roots.load(null, null);
        try (InputStream ca = Files.newInputStream(Path.of(args[1]))) {
            roots.setCertificateEntry("ca", certificates.generateCertificate(ca));
        }
        TrustManagerFactory trust = TrustManagerFactory.getInstance("PKIX");
        trust.init(roots);
        SSLContext tls = SSLContext.getInstance("TLS");
        tls.init(null, trust.getTrustManagers(), null);

        String host = System.getenv("MYPROXY_SERVER");
        int port = Integer.parseInt(System.getenv("MYPROXY_SERVER_PORT"));
        try (SSLSocket socket = (SSLSocket) tls.getSocketFactory().createSocket(host, port)) {
            OutputStream out = new BufferedOutputStream(socket.getOutputStream());
            DataInputStream in = new DataInputStream(socket.getInputStream());
            send(out, new byte[] {'0'});
            String request = "VERSION=MYPROXYv2\nCOMMAND=0\nUSERNAME=account\nPASSPHRASE=%s\nLIFETIME=3600\n";
            send(out, String.format(request, args[0]).getBytes(StandardCharsets.UTF_8));
            expectOk(in);
            send(out, Files.readAllBytes(Path.of(args[2])));
            for (int left = in.readUnsignedByte(); left > 0; left--) {
                X509Certificate next = (X509Certificate) certificates.generateCertificate(in);
                System.out.println(next.getSubjectX500Principal());
            }
            expectOk(in);
        }
    }

    private static void send(OutputStream out, byte[] message) throws IOException {
        out.write(message);
        out.flush();
    }

    private static void expectOk(DataInputStream in) throws IOException {
        StringBuilder reply = new StringBuilder();
        for (int next = in.readUnsignedByte(); next != 0; next = in.readUnsignedByte()) {
            reply.append((char) next);
        }
        if (!reply.toString().startsWith("VERSION=MYPROXYv2\nRESPONSE=0\n")) {
            throw new IOException("not an OK: " + reply);
        }
    }
}
