import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Sends a file's lines to a topic of four partitions, far faster than Python would: SERVER TOPIC FILE. */
class Fill {
    public static void main(String[] arguments) throws Exception {
        var settings = Map.<String, Object>of("bootstrap.servers", arguments[0], "batch.size", 1 << 16, "linger.ms", 20);
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer());
                var lines = Files.lines(Path.of(arguments[2]))) {
            lines.forEach(line -> producer.send(new ProducerRecord<>(arguments[1], line.hashCode() & 3, null, line)));
        }
    }
}
