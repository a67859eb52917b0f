import ij.ImagePlus;
import ij.measure.Calibration;
import java.io.*;
import java.util.Arrays;
import loci.common.DataTools;
import loci.formats.*;
import loci.formats.meta.IMetadata;
import ome.units.UNITS;
import ome.units.quantity.Length;

/** For each argument "READER:SERIES:PATH", writes N.json and N.raw: what that reader sees. */
class Describe {
    public static void main(String[] requests) throws Exception {
        loci.common.DebugTools.setRootLevel("OFF");
        for (int n = 0; n < requests.length; n++) {
            String[] parts = requests[n].split(":", 3);
            try (DataOutputStream pixels = new DataOutputStream(
                    new BufferedOutputStream(new FileOutputStream(n + ".raw")));
                    PrintWriter facts = new PrintWriter(n + ".json")) {
                facts.print(Arrays.toString(parts[0].equals("imagej") ? byImageJ(parts[2], pixels)
                        : byBioFormats(parts[2], Integer.parseInt(parts[1]), pixels)));
            }
        }
    }

    /** The lengths along T, Z, C, Y and X, and the steps along Z, Y and X. */
    static Object[] byBioFormats(String path, int series, DataOutputStream pixels) throws Exception {
        IFormatReader reader = new ChannelSeparator();
        IMetadata stated = MetadataTools.createOMEXMLMetadata();
        reader.setMetadataStore(stated);
        reader.setId(path);
        reader.setSeries(series);
        int type = reader.getPixelType(), size = FormatTools.getBytesPerPixel(type);
        for (int t = 0; t < reader.getSizeT(); t++)
            for (int z = 0; z < reader.getSizeZ(); z++)
                for (int c = 0; c < reader.getSizeC(); c++) {
                    byte[] plane = reader.openBytes(reader.getIndex(z, c, t));
                    for (int at = 0; at < plane.length; at += size) {
                        int bits = DataTools.bytesToInt(plane, at, size, reader.isLittleEndian());
                        pixels.writeFloat(type == FormatTools.FLOAT ? Float.intBitsToFloat(bits)
                                : type == FormatTools.INT16 ? (short) bits : bits);
                    }
                }
        return new Object[] {reader.getSizeT(), reader.getSizeZ(), reader.getSizeC(),
            reader.getSizeY(), reader.getSizeX(), micrometres(stated.getPixelsPhysicalSizeZ(series)),
            micrometres(stated.getPixelsPhysicalSizeY(series)),
            micrometres(stated.getPixelsPhysicalSizeX(series))};
    }

    /** The same, and then the first channel's display range. */
    static Object[] byImageJ(String path, DataOutputStream pixels) throws Exception {
        ImagePlus image = new ij.io.Opener().openImage(path);
        Calibration c = image.getCalibration();
        double low = image.isComposite() ? image.getLuts()[0].min : image.getDisplayRangeMin();
        double high = image.isComposite() ? image.getLuts()[0].max : image.getDisplayRangeMax();
        boolean isRgb = image.getBitDepth() == 24, isScaled = c.scaled();
        for (int n = 1; n <= image.getStackSize(); n++)
            for (int colour = 0; colour < (isRgb ? 3 : 1); colour++)
                for (float value : (float[]) image.getStack().getProcessor(n).toFloat(colour, null).getPixels())
                    pixels.writeFloat((float) c.getCValue(value));
        return new Object[] {image.getNFrames(), image.getNSlices(), isRgb ? 3 : image.getNChannels(),
            image.getHeight(), image.getWidth(), isScaled ? c.pixelDepth : null,
            isScaled ? c.pixelHeight : null, isScaled ? c.pixelWidth : null,
            c.getCValue(low), c.getCValue(high)};
    }

    static Object micrometres(Length length) {
        return length == null ? null : length.value(UNITS.MICROMETER);
    }
}
